// One chart of a flow's series. A step without a figure is never drawn over.

import { el, fill, note } from './dom.js';
import { lack, moment, unavailable } from './format.js';

const height = 130;
const font = '11px system-ui, sans-serif';

const colour = (name) => getComputedStyle(document.body).getPropertyValue(`--${name}`).trim();
const seconds = (time) => new Date(time) / 1000;

// shadeOutages tints the steps that have unavailable time.
function shadeOutages(plot, { points, step_ns: step }) {
  const { ctx, bbox } = plot;
  const x = (time) => Math.min(Math.max(Math.round(plot.valToPos(time, 'x', true)), bbox.left), bbox.left + bbox.width);
  ctx.save();
  ctx.fillStyle = `${colour('critical')}38`;
  for (const point of points.filter(unavailable)) {
    const [left, right] = [x(seconds(point.time) - step / 1e9), x(seconds(point.time))];
    ctx.fillRect(left, bbox.top, right - left, bbox.height);
  }
  ctx.restore();
}

// hatchGaps stripes the other steps that lack counts.
function hatchGaps(plot, { points, step_ns: step }) {
  const { ctx, bbox } = plot;
  const pitch = 7 * devicePixelRatio;
  const x = (time) => Math.round(plot.valToPos(time, 'x', true));
  ctx.save();
  ctx.beginPath();
  for (const point of points.filter((p) => p.gap && !unavailable(p))) {
    const end = seconds(point.time);
    ctx.rect(x(end - step / 1e9), bbox.top, x(end) - x(end - step / 1e9), bbox.height);
  }
  ctx.clip();
  ctx.beginPath();
  ctx.rect(bbox.left, bbox.top, bbox.width, bbox.height);
  ctx.clip();
  ctx.beginPath();
  for (let left = bbox.left - bbox.height; left < bbox.left + bbox.width; left += pitch) {
    ctx.moveTo(left, bbox.top + bbox.height);
    ctx.lineTo(left + bbox.height, bbox.top);
  }
  ctx.strokeStyle = `${colour('muted')}38`;
  ctx.lineWidth = devicePixelRatio;
  ctx.stroke();
  ctx.restore();
}

// blank is null, where uPlot breaks the line, unless the step lies within a longer interval.
const blank = (point) => (point.sent == null && !point.gap ? undefined : null);

// lonePoints are those that no line reaches.
function lonePoints(plot, series) {
  const values = plot.data[series];
  return [...values.keys()].filter((i) => values[i] != null && values[i - 1] == null && values[i + 1] == null);
}

function timeLabels(_plot, ticks, _axis, _space, stepSeconds) {
  const shown = stepSeconds >= 86400 ? { day: 'numeric', month: 'short' } : { timeStyle: stepSeconds < 60 ? 'medium' : 'short' };
  return ticks.map((tick) => new Date(tick * 1000).toLocaleString('en-GB', shown));
}

function plotOptions({ tone, format, leastTop }, hooks) {
  const stroke = colour(tone);
  const axis = { font, stroke: colour('muted'), grid: { stroke: colour('line'), width: 1 }, ticks: { show: false } };
  const edge = { stroke, width: 0, points: { show: false } };
  return {
    width: 300, height, hooks, legend: { show: false }, padding: [10, 22, 0, 0],
    cursor: { y: false, sync: { key: 'flow' }, drag: { setScale: false, dist: 8 } },
    scales: { y: { range: (_, low, high) => [Math.min(0, 1.1 * low), Math.max(leastTop, 1.15 * high)] } },
    axes: [
      { ...axis, size: 26, gap: 8, space: 90, grid: { show: false }, values: timeLabels },
      { ...axis, size: 74, space: 24, values: (_, ticks) => ticks.map(format) },
    ],
    series: [{}, { stroke, width: 1.75, points: { show: false, size: 5, fill: stroke, filter: lonePoints } }, edge, { ...edge }],
    bands: [{ series: [3, 2], fill: `${stroke}38` }],
  };
}

// chart takes a style: tone, format, and leastTop, the lowest that the axis may end.
// Its draw takes a measure: title, remark, and values, from a point to [line, low, high].
export function chart(id, style, zoom) {
  const [heading, readout, remark] = [el('h2'), el('output', { 'aria-live': 'off' }), el('div')];
  const canvas = el('div', { tabindex: 0, role: 'group', keydown: step });
  let series = { points: [] };
  let measure;

  function describe(point) {
    const [value, low, high] = measure.values(point);
    if (value == null) return lack(point) ?? (point.sent === 0 ? 'no traffic' : 'no sample');
    const spread = low !== high ? ` (${style.format(low)} to ${style.format(high)})` : '';
    return style.format(value) + spread + (lack(point) ? ` · partly: ${lack(point)}` : '');
  }

  function read({ cursor }) {
    const point = series.points[cursor.idx] ?? series.points.findLast((p) => measure.values(p)[0] != null);
    fill(readout, point && `${moment(point.time)} · ${describe(point)}`);
  }

  function step(event) {
    const move = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
    const time = move && plot.data[0][(plot.cursor.idx ?? series.points.length) + move];
    if (!time) return;
    event.preventDefault();
    plot.setCursor({ left: Math.max(0, plot.valToPos(time, 'x')), top: 1 });
  }

  function select({ select: { left, width } }) {
    const at = (position) => new Date(plot.posToVal(position, 'x') * 1000);
    if (width > 0) zoom({ from: at(left), to: at(left + width) });
  }

  const hooks = { drawClear: [(p) => hatchGaps(p, series), (p) => shadeOutages(p, series)], setCursor: [read], setSelect: [select] };
  const plot = new uPlot(plotOptions(style, hooks), [[], [], [], []], canvas);
  const resizing = new ResizeObserver(() => plot.setSize({ width: canvas.clientWidth, height }));
  resizing.observe(canvas);

  return {
    node: el('section', { id, class: 'card chart' }, el('div', { class: 'row spread' }, heading, readout), canvas, remark),
    draw(newSeries, newMeasure) {
      [series, measure] = [newSeries, newMeasure];
      const rows = series.points.map(measure.values);
      const middles = series.points.map((p) => seconds(p.time) - series.step_ns / 2e9);
      plot.setData([middles, ...[0, 1, 2].map((n) => rows.map((row, i) => row[n] ?? blank(series.points[i])))]);
      canvas.ariaLabel = `${measure.title} chart. The arrow keys read its values.`;
      fill(heading, measure.title);
      fill(remark, note(measure.remark));
      read(plot);
    },
    close() {
      resizing.disconnect();
      plot.destroy();
    },
  };
}
