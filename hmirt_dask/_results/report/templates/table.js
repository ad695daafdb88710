// Sorts a table by a click on a heading, and filters the items' rows and curves by text.
const words = new Intl.Collator(document.documentElement.lang, { numeric: true });
const [decimal, thousands] = document.documentElement.dataset.marks;

for (const button of document.querySelectorAll("th button")) {
  const heading = button.parentElement;
  const body = heading.closest("table").tBodies[0];
  const isText = heading.classList.contains("text");
  const keyOf = (row) => {
    const text = row.cells[heading.cellIndex].textContent.trim();
    if (text === "") return null;
    if (isText) return text;
    return parseFloat(text.split(": ").pop().replaceAll(thousands, "").replace(decimal, "."));
  };
  heading.addEventListener("click", () => {
    const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
    for (const other of heading.parentElement.cells) other.removeAttribute("aria-sort");
    heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
    const keyed = [...body.rows].map((row) => [keyOf(row), row]);
    keyed.sort(([x], [y]) => {
      if (x === null || y === null) return (x === null) - (y === null);
      return sign * (isText ? words.compare(x, y) : x - y);
    });
    body.replaceChildren(...keyed.map(([, row]) => row));
  });
}

const items = document.getElementById("item-table");
document.addEventListener("click", (event) => {
  const link = event.target.closest("a");
  const folded = link && document.querySelector(link.hash).closest("details");
  if (folded) folded.open = true;
});

document.getElementById("filter")?.addEventListener("input", (event) => {
  const wanted = event.target.value.trim().toLowerCase();
  for (const row of items.tBodies[0].rows) {
    const texts = [...row.querySelectorAll(".text")].map((cell) => cell.textContent);
    row.hidden = !texts.some((text) => text.toLowerCase().includes(wanted));
    const link = row.querySelector("a");
    if (link) document.querySelector(link.hash).hidden = row.hidden;
  }
});
