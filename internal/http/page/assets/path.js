// A flow's path, and the clocks along it.

import { get } from './api.js';
import { badge, el, note } from './dom.js';
import { count, moment, span } from './format.js';

const idsPerRequest = 500;

const lost = (segment) => segment.lost_packets ?? segment.lost_payload_bytes;

// hops leaves out the segments that only time one of several agents side by side.
const hops = (segments) => segments.filter((segment) => lost(segment) != null);

const agent = (ids) => el('li', { class: 'agent' }, `${ids.includes(',') ? 'Agents' : 'Agent'} ${ids.replaceAll(',', ', ')}`);

function hop(segment, bad) {
  const loss = `${count(lost(segment))} ${segment.lost_packets == null ? 'payload bytes' : 'packets'} lost`;
  return el('li', { class: bad ? 'hop bad' : 'hop', 'aria-label': `Agent ${segment.from} to agent ${segment.to}` },
    el('div', {}, bad ? `✕ Worst hop: ${loss}` : loss),
    note(segment.delay_ns == null ? 'not timed' : `${span(segment.delay_ns)} mean delay`));
}

// routes joins the hops end to end, longest route first. A range has several if
// the path changed, or if some intervals lacked a transit agent's counts.
function routes(segments) {
  const all = [];
  for (const segment of hops(segments)) {
    const route = all.find((r) => r.at(-1).to === segment.from);
    if (route) route.push(segment);
    else all.push([segment]);
  }
  return all.sort((a, b) => b.length - a.length);
}

function drawRoute(route, markWorst) {
  const most = markWorst ? Math.max(...route.map(lost)) : 0;
  return el('ol', { class: 'path', tabindex: 0 }, agent(route[0].from),
    route.flatMap((segment) => [hop(segment, most > 0 && lost(segment) === most), agent(segment.to)]));
}

export function path(segments, latest) {
  const [longest, ...others] = routes(segments);
  if (!longest) return el('p', { class: 'muted' }, 'No hop was counted in this range.');
  return [
    drawRoute(longest, true),
    note(others.length > 0 && 'Other intervals of this range were counted between these agents:'),
    ...others.map((route) => drawRoute(route, false)),
    note(latest?.segments_reason),
  ];
}

// agentsOn fetches the agents that the segments name, in order of id.
export async function agentsOn(segments) {
  const named = segments.flatMap((segment) => `${segment.from},${segment.to}`.split(',').map(Number));
  const ids = [...new Set(named)].filter(Number.isInteger).sort((a, b) => a - b);
  const found = [];
  while (ids.length > 0) {
    const page = await get('agents', { id: ids.splice(0, idsPerRequest).join(','), limit: idsPerRequest });
    found.push(...page.agents);
  }
  return found;
}

function clockBadge(synchronized) {
  if (synchronized == null) return badge('unmeasured', 'Clock unknown');
  return synchronized ? badge('healthy', 'Synchronised') : badge('warning', 'Not synchronised');
}

export function clocks(agents, latest) {
  if (agents.length > 0) {
    return el('ul', { class: 'entries' }, agents.map((a) => el('li', { class: 'row spread' },
      el('div', {}, `Agent ${a.id}`, note(a.last_heard ? `heard ${moment(a.last_heard)}` : 'never heard')),
      clockBadge(a.synchronized))));
  }
  if (latest?.delay_ns == null) return [badge('unmeasured', 'No one-way delay'), note(latest?.delay_reason ?? 'The latest interval was not timed.')];
  return [clockBadge(true), note(latest.clock_error_ns != null && `The ends' clocks add at most ±${span(latest.clock_error_ns)} to the delay.`)];
}
