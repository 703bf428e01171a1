// Unpacks and draws the figures. Python has made each one, for every choice and every PTU.
"use strict";

const template = JSON.parse(document.getElementById("template").textContent);
const slider = document.getElementById("ptu");
const unpacked = new Map();

function frames(script) {
  if (!unpacked.has(script)) {
    const bytes = Uint8Array.from(atob(script.textContent), (letter) => letter.charCodeAt(0));
    const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip"));
    unpacked.set(script, new Response(stream).text().then((text) => text.split("\n")));
  }
  return unpacked.get(script);
}

async function draw(figure) {
  const { name } = figure.dataset;
  const choice = figure.querySelector("select");
  const chosen = choice ? choice.selectedIndex : 0;
  const lines = await frames(figure.querySelectorAll("script")[chosen]);
  if (choice && choice.selectedIndex !== chosen) return; // a later choice has overtaken this one
  const ptu = "byPtu" in figure.dataset ? slider.valueAsNumber : null;
  const { data, layout } = JSON.parse(lines[ptu ? ptu - slider.min : 0]);
  const plot = figure.querySelector(".plot");
  plot.style.height = `${layout.height}px`;
  await Plotly.react(plot, data, { ...layout, template, height: undefined }, {
    responsive: true,
    displaylogo: false,
    modeBarButtons: [["toImage", "zoom2d", "pan2d", "resetScale2d"]],
    toImageButtonOptions: { format: "svg", filename: name },
  });
  const call = [`"${name}"`, choice && `of=${JSON.stringify(choice.value)}`, ptu && `ptu=${ptu}`];
  if ("worstDay" in figure.dataset) call.push("worst_day=True");
  figure.querySelector("code").textContent = `results.figure(${call.filter(Boolean).join(", ")})`;
}

function follow(slider) {
  const labels = JSON.parse(slider.dataset.labels);
  const label = () => (slider.previousElementSibling.value = labels[slider.valueAsNumber - slider.min]);
  let waiting = false;
  label();
  slider.addEventListener("input", () => {
    label();
    if (waiting) return;
    waiting = true;
    requestAnimationFrame(() => {
      waiting = false;
      document.querySelectorAll("figure[data-by-ptu]").forEach(draw);
    });
  });
}

// A section's figures are drawn when it first opens, since Plotly needs to know their width.
async function open(section) {
  if (!section.open || "begun" in section.dataset) return;
  section.dataset.begun = "";
  for (const figure of section.querySelectorAll("figure")) {
    figure.querySelector("select")?.addEventListener("change", () => draw(figure));
    await draw(figure).catch(console.error);
  }
  section.dataset.drawn = "";
}

function explain({ target }) {
  const box = document.getElementById("meaning");
  const term = target.closest?.("dfn");
  box.hidden = !term;
  if (!term) return;
  box.textContent = term.dataset.meaning;
  const { left, bottom } = term.getBoundingClientRect();
  box.style.left = "0";
  const room = document.documentElement.clientWidth - box.offsetWidth - 8;
  box.style.left = `${Math.max(8, Math.min(left, room))}px`;
  box.style.top = `${scrollY + bottom + 4}px`;
}

async function start() {
  if (slider) follow(slider);
  for (const event of ["pointerover", "focusin"]) document.addEventListener(event, explain);
  document.getElementById(location.hash.slice(1))?.setAttribute("open", "");
  const sections = [...document.querySelectorAll(".section")];
  for (const section of sections) section.addEventListener("toggle", () => open(section));
  await Promise.all(sections.map(open));
  document.body.dataset.drawn = "";
}

start();
