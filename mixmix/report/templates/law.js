"use strict";
// Compute a fitted law's mean prediction. This mirrors law/forms.py, kernel.py, model_average.py and calibration.py.

/** Decode the base64 arrays in a stored record into nested JavaScript arrays. */
function unpack(value) {
  if (Array.isArray(value)) return value.map(unpack);
  if (value === null || typeof value !== "object") return value;
  if (!("base64" in value)) {
    return Object.fromEntries(Object.entries(value).map(([key, part]) => [key, unpack(part)]));
  }
  const text = atob(value.base64), bytes = new Uint8Array(text.length);
  for (let i = 0; i < text.length; i++) bytes[i] = text.charCodeAt(i);
  const nest = (flat, [count, ...rest]) => {
    if (!rest.length) return Array.from(flat);
    const size = flat.length / count;
    return Array.from({ length: count }, (_, i) => nest(flat.subarray(i * size, (i + 1) * size), rest));
  };
  return nest(new (value.type === "<f4" ? Float32Array : Float64Array)(bytes.buffer), value.shape);
}

const sum = (values) => values.reduce((total, value) => total + value, 0);

function dot(first, second) {
  let total = 0;
  for (let i = 0; i < first.length; i++) total += first[i] * second[i];
  return total;
}

function blend([first, second], sizes, logit) {
  const share = 1 / (1 + Math.exp(-logit));
  return (1 - share) * dot(first, sizes) + share * dot(second, sizes);
}

function pooledForm({ form, repetition, draws }, { freshPasses, harmOnsets }) {
  const domains = repetition.passes.length;
  const prepared = draws.map((draw) => draw.map((parameters) => ({
    shape: parameters.slice(0, 6),
    transfer: parameters.slice(6, 6 + domains).map(Math.exp),
    harm: parameters.slice(6 + domains).map(Math.exp),
  })));
  return (weights) => {
    const passes = weights.map((weight, j) => weight * repetition.passes[j]);
    const fresh = weights.map((weight, j) => {
      const worn = Math.max(passes[j] / freshPasses[form], 1e-12);
      return weight * -Math.expm1(-worn) / worn;
    });
    const benefits = form === "power"
      ? [fresh.map(Math.sqrt), fresh]
      : [fresh.map((x) => -Math.expm1(-((30 * x) ** 0.6))), fresh.map((x) => -Math.expm1(-2 * x))];
    const harms = harmOnsets.map((onset, i) => repetition.repeated.map(
      (j) => Math.log1p((1 + passes[j]) / Math.exp(onset)) ** 2 / repetition.harm_units[i]));
    const value = ({ shape: [level, logScale, logOffset, exponent, bend, onset], transfer, harm }) => {
      const alpha = Math.abs(exponent) < 0.01 ? 0.01 : exponent;
      const pool = blend(benefits, transfer, bend) + Math.exp(logOffset);
      return level + Math.exp(logScale) * (pool ** -alpha - 1) / alpha + blend(harms, harm, onset);
    };
    return prepared[0].map((_, m) => sum(prepared.map((draw) => value(draw[m]))) / prepared.length);
  };
}

function kernelForm({ kernel, weights: runs, coefficients }) {
  const place = (weights) => weights.map((x, j) => (Math.sqrt(x) - kernel.centre[j]) / kernel.unit);
  const placed = runs.map(place);
  const byMetric = coefficients[0].map((_, m) => coefficients.map((row) => row[m]));
  return (weights) => {
    const a = place(weights);
    const likeness = placed.map((b) => {
      const distance = dot(a, a) + dot(b, b) - 2 * dot(a, b);
      return 1 + dot(a, b) + kernel.bump * Math.exp(-distance / (2 * kernel.width));
    });
    return byMetric.map((column) => dot(column, likeness));
  };
}

/** Return a function that predicts every metric from a mixture's weights. */
function predictor(law, constants) {
  const { pooled, kernel, shares, tilt } = law.ensemble, large = law.calibration;
  const forms = [...pooled.map((fit) => pooledForm(fit, constants)), kernelForm(kernel)];
  return (weights) => {
    const byForm = forms.map((form) => form(weights));
    const roots = [...weights.map(Math.sqrt), 1];
    const tilted = (m) => (tilt ? dot(roots, tilt.map((row) => row[m])) : 0);
    let fitted = -1;  // constant metrics are not among the forms' outputs
    return law.scale.map((scale, m) => {
      fitted += scale > 0;
      const standardised = scale > 0
        ? sum(byForm.map((one, f) => shares[f][fitted] * one[fitted])) + tilted(fitted)
        : 0;
      const small = law.signs[m] * (law.centre[m] + scale * standardised);
      if (!large) return small;
      const warped = large.is_logged[m] ? Math.log(Math.max(small, 1e-9)) : small;
      const line = large.level[m] + large.slope[m] * (warped - large.centre[m]);
      return large.is_logged[m] ? Math.exp(line) : line;
    });
  };
}

