// What a range came to, in words and figures.

import { badge, el, note } from './dom.js';
import { absent, count, lack, lasting, moment, percent, rate, span, unavailable, unit } from './format.js';

const mostGaps = 20;

const figure = (id, name, value, remark) => el('div', { id }, el('dt', {}, name), el('dd', {}, value, note(remark)));
const nothing = (text) => el('p', { class: 'muted' }, text);

function uptime({ availability, unavailable_ns: down }) {
  if (availability == null) return 'no traffic measured';
  return down > 0 ? `unavailable for ${lasting(down)}` : 'of measured time with traffic';
}

// leftOut warns of an outage that no counts cover. A range's ends make the two times differ a little anyway.
function leftOut({ unavailable_ns: down, measured_ns: measured, duration_ns: counted }) {
  return down > 0 && measured - counted > down / 2 ? ', leaving out an outage that was not counted' : '';
}

export function figures(report, timing) {
  if (!report) return figure('sla-none', 'SLA figures', absent, 'Nothing is stored for this flow in this range.');
  const totals = report.by_basis.map((t) => `${count(t.lost)} of ${count(t.sent)} ${unit(t.loss_basis)}`).join('; ');
  const delay = report[timing.field];
  return [
    figure('sla-loss', 'Loss', percent(report.loss_ratio), totals ? totals + leftOut(report) : 'nothing counted'),
    figure('sla-delay', `${timing.title}, median`, span(delay?.p50_ns), delay ? `95%: ${span(delay.p95_ns)}, 99%: ${span(delay.p99_ns)}` : 'no samples'),
    figure('sla-throughput', 'Throughput', rate(report.throughput_bps), report.throughput_bps == null ? 'not counted' : 'mean, while measured'),
    figure('sla-availability', 'Availability', percent(report.availability), uptime(report)),
    figure('sla-unmeasured', 'Not measured', percent(report.not_measured_share), `of ${moment(report.from)} to ${moment(report.to)}`),
  ];
}

function alarm(a, active) {
  const sign = a.state === 'cleared' ? badge('healthy', 'Cleared') : badge(a.severity);
  const what = a.state === 'cleared' ? `${a.metric} ${a.severity}, at` : `${a.metric}, ${active ? 'since' : 'raised'}`;
  return el('li', {}, sign, ` ${what} ${moment(a.time)}`, note(a.reason));
}

// alarms lists those now raised, then the range's other changes, latest first.
export function alarms(active, changes) {
  const same = (a, b) => a.metric === b.metric && a.severity === b.severity && Date.parse(a.time) === Date.parse(b.time);
  const past = changes.alarms.filter((change) => !active.some((a) => same(a, change))).reverse();
  if (active.length + past.length === 0) return nothing('None now, and none in this range.');
  return [
    el('ul', { class: 'entries', tabindex: 0 }, active.toReversed().map((a) => alarm(a, true)), past.map((a) => alarm(a, false))),
    note(changes.next && 'These are only the first changes: choose a shorter range for the rest.'),
  ];
}

// gaps joins neighbouring steps that were unavailable, or lack figures for one reason.
export function gaps({ points, step_ns: step }) {
  const runs = [];
  for (const point of points.filter(lack)) {
    const [to, reason, last] = [Date.parse(point.time), lack(point), runs.at(-1)];
    const from = to - step / 1e6;
    if (last?.to === from && last.reason === reason) last.to = to;
    else runs.push({ from, to, reason, outage: unavailable(point) });
  }
  if (runs.length === 0) return nothing('None in this range.');
  const shown = runs.slice(-mostGaps).reverse();
  return [
    el('ul', { class: 'entries', tabindex: 0 }, shown.map((run) => el('li', {},
      run.outage ? [badge('critical', 'Outage'), ' '] : [], `${moment(run.from)} to ${moment(run.to)}`, note(run.reason)))),
    note(runs.length > mostGaps && `And ${count(runs.length - mostGaps)} earlier.`),
  ];
}
