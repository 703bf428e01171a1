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
  const { data, layout } = JSON.parse(lines[ptu ? ptu - 1 : 0]);
  const plot = figure.querySelector(".plot");
  plot.style.height = `${layout.height}px`;
  await Plotly.react(plot, data, { ...layout, template, height: undefined }, {
    responsive: true,
    displaylogo: false,
    modeBarButtons: [["toImage", "zoom2d", "pan2d", "resetScale2d"]],
    toImageButtonOptions: { format: "svg", filename: name },
  });
  const call = [`"${name}"`, choice && `of=${JSON.stringify(choice.value)}`, ptu && `ptu=${ptu}`];
  figure.querySelector("code").textContent = `results.figure(${call.filter(Boolean).join(", ")})`;
}

function follow(slider) {
  const labels = JSON.parse(slider.dataset.labels);
  const label = () => (slider.previousElementSibling.value = labels[slider.valueAsNumber - 1]);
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

async function start() {
  if (slider) follow(slider);
  for (const figure of document.querySelectorAll("figure")) {
    figure.querySelector("select")?.addEventListener("change", () => draw(figure));
    await draw(figure).catch(console.error);
  }
  document.body.dataset.drawn = "";
}

start();
