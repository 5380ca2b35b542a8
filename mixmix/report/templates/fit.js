// Run the sliders and the two charts of a fit's report.

const all = (selector, parent = document) => [...parent.querySelectorAll(selector)];
const { law, goal, constants, answer, bestRun, curveWeights, curves } =
  unpack(JSON.parse(document.getElementById("data").textContent));
const predict = predictor(law, constants);
const atAnswer = predict(answer), atBaseline = predict(goal.baseline);
const smallBaseline = predictor({ ...law, calibration: null }, constants)(goal.baseline);
const counted = law.metrics.map((_, m) => m).filter((m) => goal.importance[m] > 0);
const tried = law.domains.map((_, j) => law.weights.map((run) => run[j]));

const figure = (x) => (Math.abs(x) >= 1000 ? x.toFixed(0) : x.toFixed(4)).replace("-", "−");
const signed = (x) => (Math.abs(x) < 5e-5 ? "0" : (x > 0 ? "+" : "") + figure(x));
const percent = (share) => `${(100 * share).toFixed(1)}%`;

/** Compute the objective as law/goal.py does; lower is better. Excess is measured from `base`. */
function objective(losses, base = atBaseline) {
  const terms = counted.map((m) =>
    goal.importance[m] * law.signs[m] * (losses[m] - (goal.objective === "excess" ? base[m] : 0)));
  return goal.objective === "mean" ? sum(terms) / sum(goal.importance) : Math.max(...terms);
}

function showChange(cell, change, sign) {
  cell.textContent = signed(change);
  cell.className = `change ${Math.abs(change) < 5e-5 ? "" : change * sign < 0 ? "good" : "bad"}`;
}

// Sliders run over the square root of the weight, which leaves room for small domains.
const sliders = all("#sliders input");
let weights, others;

function show(mixture, dragged) {
  weights = mixture;
  for (const slider of sliders) {
    const j = +slider.dataset.domain, output = slider.closest("tr").querySelector("output");
    if (slider !== dragged) slider.value = Math.sqrt(weights[j]);
    output.textContent = percent(weights[j]);
    slider.setAttribute("aria-valuetext", output.textContent);
    output.className = weights[j] > Math.max(...tried[j]) + 0.005 ? "untried" : "";
  }
  const losses = predict(weights);
  for (const row of all("#predictions tr[data-metric]")) {
    const m = +row.dataset.metric;
    row.querySelector("output").textContent = figure(losses[m]);
    showChange(row.querySelector(".change"), losses[m] - atBaseline[m], law.signs[m]);
  }
  document.querySelector("#objective output").textContent = figure(objective(losses));
  showChange(document.querySelector("#objective .change"), objective(losses) - objective(atBaseline), 1);
}

for (const slider of sliders) {
  slider.addEventListener("input", () => {
    const j = +slider.dataset.domain, share = slider.value ** 2;
    // Remember the other domains' proportions, so they survive dragging this slider to 100% and back.
    if (others?.slider !== slider) {
      others = { slider, sizes: weights.map((weight, i) => (i === j ? 0 : weight + 1e-12)) };
    }
    const total = sum(others.sizes);
    show(others.sizes.map((size, i) => (i === j ? share : (1 - share) * size / total)), slider);
  });
}
for (const [id, mixture] of [["to-answer", answer], ["to-best-run", bestRun], ["to-baseline", goal.baseline]]) {
  document.getElementById(id).addEventListener("click", () => {
    others = undefined;
    show(mixture);
  });
}

function draw(svg, tag, attributes, text = "") {
  const shape = document.createElementNS(svg.namespaceURI, tag);
  for (const [name, value] of Object.entries(attributes)) shape.setAttribute(name, value);
  shape.textContent = text;
  return svg.appendChild(shape);
}

/** Return a function that maps the range of `values` onto [start, end], with round `.ticks`. */
function axis(values, start, end, count) {
  const low = values.reduce((a, b) => Math.min(a, b)), high = values.reduce((a, b) => Math.max(a, b));
  const span = high - low || 1, power = 10 ** Math.floor(Math.log10(span / count));
  const step = power * [1, 2, 5, 10].find((factor) => power * factor >= span / count);
  const ticks = [];
  for (let i = Math.ceil(low / step); i * step <= low + span; i++) ticks.push(+(i * step).toPrecision(8));
  return Object.assign((value) => start + (end - start) * (value - low) / span, { ticks });
}

/** Call `redraw` now and whenever the menu changes, passing a function that picks the chosen metric. */
function onChoice(section, redraw) {
  const menu = document.querySelector(`${section} select`);
  const update = () => redraw(menu.value === "" ? objective : (losses) => losses[+menu.value]);
  menu.addEventListener("change", update);
  update();
}

onChoice("#held-out", (pick) => {
  const svg = document.querySelector("#held-out svg");
  const points = law.losses.map((observed, run) => [pick(observed, smallBaseline), pick(law.held_out[run], smallBaseline)])
    .filter(([observed]) => Number.isFinite(observed));
  svg.replaceChildren();
  if (!points.length) return draw(svg, "text", { x: 60, y: 160 }, "No run has every metric. Choose one.");
  const x = axis(points.flat(), 66, 386, 6), y = axis(points.flat(), 326, 6, 6);
  for (const tick of x.ticks) {
    draw(svg, "path", { class: "grid", d: `M${x(tick)},0V332M60,${y(tick)}H392` });
    draw(svg, "text", { x: x(tick), y: 348, "text-anchor": "middle" }, tick);
    draw(svg, "text", { x: 54, y: y(tick) + 4, "text-anchor": "end" }, tick);
  }
  draw(svg, "path", { class: "guide", d: "M60,332L392,0" });
  draw(svg, "text", { x: 226, y: 370, "text-anchor": "middle" }, "observed");
  draw(svg, "text", { transform: "translate(10,166) rotate(-90)", "text-anchor": "middle" }, "predicted");
  for (const [observed, predicted] of points) draw(svg, "circle", { cx: x(observed), cy: y(predicted), r: 3.5 });
});

onChoice("#responses", (pick) => {
  const values = curves.map((curve) => curve.map((losses) => pick(losses)));
  const x = (share) => 38 + 152 * Math.sqrt(Math.min(share / curveWeights.at(-1), 1)), y = axis(values.flat(), 96, 4, 4);
  for (const svg of all("#responses svg")) {
    const j = +svg.dataset.domain;
    const [from, to] = [Math.min(...tried[j]), Math.max(...tried[j])].map(x);
    svg.replaceChildren();
    draw(svg, "rect", { class: "tried", x: from, y: 0, width: to - from, height: 100 });
    for (const tick of y.ticks) {
      draw(svg, "path", { class: "grid", d: `M38,${y(tick)}H190` });
      draw(svg, "text", { x: 34, y: y(tick) + 4, "text-anchor": "end" }, tick);
    }
    for (const share of [0, 0.1, 0.4, 0.9]) {
      draw(svg, "text", { x: x(share), y: 114, "text-anchor": "middle" }, `${100 * share}%`);
    }
    draw(svg, "polyline", { points: curveWeights.map((share, i) => `${x(share)},${y(values[j][i])}`).join(" ") });
    draw(svg, "circle", { cx: x(answer[j]), cy: y(pick(atAnswer)), r: 3.5 });
  }
});

show(answer);
