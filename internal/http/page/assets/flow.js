// One flow over a range: its SLA figures, path, charts, clocks, alarms and gaps.

import { address, get } from './api.js';
import { chart } from './chart.js';
import { badge, card, el, fill, note } from './dom.js';
import { kind, percent, rate, span, why } from './format.js';
import { agentsOn, clocks, path } from './path.js';
import { bounds, goTo, rangeOf, rangePicker } from './range.js';
import { alarms, figures, gaps } from './summary.js';

const chartPoints = 400;
const mostAlarmChanges = 200;
const awaitedMs = 5000;
const longRangeMs = 3600000;
const longRefreshMs = 15000;

const timings = [
  ['delay', 'One-way delay'],
  ['rtt', 'Round trip'],
  ['pdv', 'Delay variation (PDV)'],
];

// timing picks the best kind of delay that the range has, and never mixes kinds.
function timing(points, latest) {
  const [field, title] = timings.find(([name]) => points.some((p) => p[name])) ?? timings[0];
  const spread = 'The line is the mean; the band runs from the least to the greatest sample in each step.';
  const oneWay = points.some((p) => p.delay);
  return {
    field, title,
    remark: oneWay ? spread : `No one-way delay: ${latest?.delay_reason ?? 'none was measured in this range'}.`,
    values: (p) => [p[field]?.mean_ns, p[field]?.min_ns, p[field]?.max_ns],
  };
}

function state(flow) {
  if (!flow) return badge('unmeasured', 'Not measured now');
  if (flow.stale) return badge('unmeasured', why({ status: 'stale' }));
  const worst = ['critical', 'warning'].find((severity) => flow.alarms.some((a) => a.severity === severity));
  if (worst) return badge(worst);
  if (!['ok', 'idle'].includes(flow.latest.status)) return badge('unmeasured');
  return badge(flow.latest.loss_ratio > 0 ? 'losing' : 'healthy');
}

// dropAwaited removes the newest steps while their results are still on the way.
function dropAwaited(points, now) {
  while (points.at(-1)?.gap?.status === 'no_record' && now - new Date(points.at(-1).time) < awaitedMs) points.pop();
}

async function fetchAll(key, range) {
  const within = { ...key, ...bounds(range) };
  const [{ flows }, series, { report }, changes] = await Promise.all([
    get('flows', key),
    get('series', { ...within, points: chartPoints }),
    get('report', within),
    get('alarms', { ...within, limit: mostAlarmChanges }),
  ]);
  series.segments ??= [];
  if (range.last) dropAwaited(series.points, range.to);
  const agents = await agentsOn([...series.segments, ...flows[0]?.latest.segments ?? []]);
  return { within, flow: flows[0], series, report: report[0], changes, agents };
}

export function flowView(place) {
  const key = { flow: place.flow, method: place.method, direction: place.direction };
  const first = rangeOf(place);
  const picker = rangePicker(key, first);
  const zoom = (range) => goTo(key, bounds(range));
  const charts = {
    loss: chart('loss', { tone: 'critical', format: percent, leastTop: 0.001 }, zoom),
    delay: chart('delay', { tone: 'accent', format: span, leastTop: 1000 }, zoom),
    throughput: chart('throughput', { tone: 'healthy', format: rate, leastTop: 1000 }, zoom),
  };
  const parts = Object.fromEntries(['path', 'clocks', 'alarms', 'gaps'].map((id) => [id, el('div', { id })]));
  const pathCard = card('Path', parts.path);
  pathCard.hidden = true;
  const present = el('p', { class: 'muted', hidden: '' });
  const [now, sla, files] = [el('div', { class: 'row' }), el('dl', { class: 'card figures' }), el('div', { class: 'row' })];

  function draw({ within, flow, series, report, changes, agents }) {
    const delay = timing(series.points, flow?.latest);
    const csv = (route, text) => el('a', { href: address(route, { ...within, format: 'csv' }), download: `${route}.csv` }, text);
    fill(now, state(flow));
    present.hidden = !flow || flow.stale || flow.latest.status === 'ok';
    fill(present, flow && `Latest interval — ${why(flow.latest)}`);
    fill(files, csv('report', 'SLA report (CSV)'), '·', csv('intervals', 'Intervals (CSV)'));
    fill(sla, figures(report, delay));
    pathCard.hidden = (flow ?? key).method !== 'mark';
    fill(parts.path, path(series.segments, flow?.latest));
    fill(parts.clocks, clocks(agents, flow?.stale ? null : flow?.latest));
    fill(parts.alarms, alarms(flow?.alarms ?? [], changes));
    fill(parts.gaps, gaps(series));
    charts.loss.draw(series, { title: 'Loss', values: (p) => [p.loss_ratio] });
    charts.delay.draw(series, delay);
    charts.throughput.draw(series, { title: 'Throughput', values: (p) => [p.throughput_bps] });
  }

  return {
    nodes: [
      el('div', { class: 'row spread' },
        el('div', { class: 'row' }, el('a', { href: '#' }, 'Flows'), '/', el('h1', { tabindex: -1 }, key.flow),
          el('span', { class: 'muted' }, kind(key)), now),
        picker.buttons),
      picker.form, present, sla, pathCard,
      el('div', { class: 'columns' },
        el('div', { class: 'stack' }, Object.values(charts).map((c) => c.node)),
        el('div', { class: 'stack' },
          card('Alarms', parts.alarms), card('Clocks now', parts.clocks),
          card('Outages and gaps', parts.gaps, note('The charts tint outages red, and hatch other time without counts.')), card('Download this range', files))),
    ],
    refreshMs: !first.last || first.to - first.from > longRangeMs ? longRefreshMs : null,
    close: () => Object.values(charts).forEach((c) => c.close()),
    async load() {
      const answers = await fetchAll(key, rangeOf(place));
      return () => draw(answers);
    },
  };
}
