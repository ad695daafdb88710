// Sorts the item table by a click on a heading, and filters its rows and the curves by text.
const table = document.getElementById("item-table");
if (table) {
  const body = table.tBodies[0];
  const headings = [...table.tHead.rows[0].cells];
  const words = new Intl.Collator(undefined, { numeric: true });

  headings.forEach((heading, column) => {
    const isText = heading.classList.contains("text");
    const keyOf = (row) => {
      const text = row.cells[column].textContent.trim();
      if (text === "") return null;
      return isText ? text : parseFloat(text.replaceAll(",", "").replace("inf", "Infinity"));
    };
    heading.addEventListener("click", () => {
      const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
      headings.forEach((other) => other.removeAttribute("aria-sort"));
      heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
      const keyed = [...body.rows].map((row) => [keyOf(row), row]);
      keyed.sort(([x], [y]) => {
        if (x === null || y === null) return (x === null) - (y === null);
        return sign * (isText ? words.compare(x, y) : x - y);
      });
      body.replaceChildren(...keyed.map(([, row]) => row));
    });
  });

  document.getElementById("filter").addEventListener("input", (event) => {
    const wanted = event.target.value.trim().toLowerCase();
    for (const row of body.rows) {
      const texts = [...row.querySelectorAll(".text")].map((cell) => cell.textContent);
      row.hidden = !texts.some((text) => text.toLowerCase().includes(wanted));
      document.querySelector(row.querySelector("a").hash).hidden = row.hidden;
    }
  });
}
