"use strict";
// Each section holds all of its items as lines of markup, in which users' text is already escaped.
(() => {
  const form = document.getElementById("filters");
  if (!form) return;
  const search = document.getElementById("text");
  const chosenTable = document.getElementById("table");
  const ENTITIES = { lt: "<", gt: ">", amp: "&", quot: '"', "#x27": "'", "#10": "\n" };
  const WIDE = 10;
  const number = (count) => count.toLocaleString("en");
  const folded = (text) => text.normalize().toLowerCase();

  // What a search looks through: the values, without the label of a row's kind.
  function words(markup) {
    const text = markup.replace(/^<tr[^>]*><th>[^<]*/, "").replace(/<\/?u>/g, "");
    return folded(
      text.replace(/<[^>]*>/g, " ").replace(/&(#?\w+);/g, (_, name) => ENTITIES[name]),
    );
  }

  function element(parent, tag, properties) {
    return parent.appendChild(Object.assign(document.createElement(tag), properties));
  }

  class Section {
    constructor(root) {
      this.root = root;
      this.table = root.querySelector("table");
      this.step = Number(root.dataset.step);
      const lines = root.querySelector("script").textContent.split("\n").filter(Boolean);
      this.items = this.matching = lines.map((markup) => {
        const [, kind, table] = /^<\w+ class="(\w+)"(?: data-table="(\d+)")?/.exec(markup);
        return { markup, kind, table: table ?? root.dataset.table };
      });
      this.start = 0;
      this.addPager();
      this.addColumnSwitch();
      this.draw();
    }

    addPager() {
      this.pager = element(this.root, "nav", { ariaLabel: "Pages" });
      const button = (textContent, move) =>
        element(this.pager, "button", { textContent, onclick: () => this.turn(move) });
      this.previous = button("Previous", -this.step);
      this.next = button("Next", this.step);
      this.place = element(this.pager, "output");
    }

    addColumnSwitch() {
      const heads = [...this.table.tHead.rows[0].cells];
      this.quiet = heads.filter((th) => th.matches(".quiet")).map((th) => th.cellIndex);
      if (!this.quiet.length) return;
      const label = element(this.root, "label", { className: "columns" });
      this.root.querySelector("h2").after(label);
      const checked = heads.length > WIDE && this.items.every((item) => item.kind === "modified");
      const onchange = () => this.draw();
      this.narrow = element(label, "input", { type: "checkbox", checked, onchange });
      label.append(` Only columns with edits (hides ${number(this.quiet.length)})`);
    }

    turn(move) {
      const start = this.start + move;
      if (start < 0 || start >= this.matching.length) return;
      this.start = start;
      this.draw();
    }

    filter(wanted) {
      this.matching = this.items.filter(wanted);
      this.root.hidden = this.items.length > 0 && !this.matching.length;
      this.start = 0;
      this.draw();
      return this.matching.length;
    }

    draw() {
      const shown = this.matching.slice(this.start, this.start + this.step);
      const end = this.start + shown.length;
      const total = this.matching.length;
      this.table.innerHTML = this.table.tHead.outerHTML + shown.map((item) => item.markup).join("");
      for (const row of this.table.rows) {
        for (const at of this.quiet) row.cells[at].hidden = this.narrow.checked;
      }
      this.table.parentElement.scrollTop = 0;
      this.pager.hidden = total <= this.step;
      // A disabled button would drop the keyboard's focus.
      this.previous.ariaDisabled = this.start === 0;
      this.next.ariaDisabled = end === total;
      this.place.textContent = `${number(this.start + 1)} to ${number(end)} of ${number(total)}`;
    }
  }

  const sections = [...document.querySelectorAll("section")].map((root) => new Section(root));
  const total = sections.reduce((sum, section) => sum + section.items.length, 0);

  function filter() {
    const kinds = new Set([...form.querySelectorAll("input:checked")].map((box) => box.value));
    const terms = folded(search.value).split(/\s+/).filter(Boolean);
    const table = chosenTable.value;
    const wanted = (item) =>
      kinds.has(item.kind) &&
      (!table || item.table === table) &&
      terms.every((term) => (item.words ??= words(item.markup)).includes(term));
    const found = sections.reduce((sum, section) => sum + section.filter(wanted), 0);
    const count = found ? `${number(found)} of ${number(total)} match` : "Nothing matches";
    document.getElementById("found").textContent = found === total ? "" : count;
  }

  form.hidden = false;
  form.addEventListener("input", filter);
  form.addEventListener("submit", (event) => event.preventDefault());
  document.addEventListener("keydown", (event) => {
    if (event.key === "/" && event.target !== search && !event.ctrlKey && !event.metaKey) {
      event.preventDefault();
      search.focus();
    } else if (event.key === "Escape") {
      form.reset();
      filter();
    }
  });
})();
