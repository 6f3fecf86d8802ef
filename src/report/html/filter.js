// Filters the rows of the requirements. The state is kept in the address, so a view can be shared.
const form = document.getElementById("filter");
const boxes = [...form.querySelectorAll("input[type=checkbox]")];
const search = form.querySelector("input[type=search]");

function apply() {
  const hidden = boxes.filter(box => !box.checked).map(box => box.value);
  const words = search.value.toLowerCase().split(/\s+/);
  for (const group of document.querySelectorAll("section.spec")) {
    const rows = [...group.querySelectorAll("tbody tr")];
    for (const row of rows) {
      const text = (group.dataset.spec + " " + row.textContent).toLowerCase();
      row.hidden = hidden.includes(row.dataset.kind) || !words.every(word => text.includes(word));
    }
    group.hidden = rows.every(row => row.hidden);
  }
  return new URLSearchParams({ hide: hidden.join(), q: search.value });
}

const saved = new URLSearchParams(location.hash.slice(1));
boxes.forEach(box => { box.checked = !(saved.get("hide") || "").split(",").includes(box.value); });
search.value = saved.get("q") || "";
form.hidden = false;
form.addEventListener("input", () => history.replaceState(null, "", "#" + apply()));
form.addEventListener("submit", event => event.preventDefault());
apply();
