// All flows, worst first. The daemon ranks, searches and pages them.

import { get, query } from './api.js';
import { badge, conditions, el, fill, note } from './dom.js';
import { absent, count, kind, percent, rate, span, why } from './format.js';

const pageSize = 50;
const typingMs = 150;
const columns = ['Flow', 'Status', 'Loss now', 'Loss since start', 'Delay', 'Throughput'];

function delay(latest) {
  if (latest.delay_ns != null) return [span(latest.delay_ns), note('one-way')];
  if (latest.rtt_ns != null) return [span(latest.rtt_ns), note('round trip')];
  if (latest.pdv_ns != null) return [span(latest.pdv_ns), note('variation (PDV)')];
  return [absent, note(latest.delay_reason ?? 'not timed')];
}

function row(flow) {
  const latest = flow.stale ? { status: 'stale' } : flow.latest;
  const { totals } = flow;
  const figures = [
    [percent(latest.loss_ratio), latest.loss_ratio == null && note(why({ status: latest.status }))],
    [percent(totals.loss_ratio), totals.loss_ratio == null && note('nothing counted')],
    delay(latest),
    [rate(latest.throughput_bps), latest.throughput_bps == null && note('not counted')],
  ];
  const href = `#${query({ flow: flow.flow, method: flow.method, direction: flow.direction })}`;
  const alarming = [...new Set(flow.alarms.map((alarm) => alarm.metric))].join(', ');
  return el('tr', {},
    el('td', {}, el('a', { href }, flow.flow), note(kind(flow))),
    el('td', {}, badge(flow.condition), note(alarming && `Alarm: ${alarming}`), note(latest.reason)),
    figures.map((figure, i) => el('td', { 'data-label': columns[i + 2] }, figure)));
}

// fillRows leaves the focus on the flow that had it, wherever that now ranks.
function fillRows(body, flows) {
  const focused = body.contains(document.activeElement) && document.activeElement.href;
  fill(body, flows.map(row));
  if (focused) [...body.querySelectorAll('a')].find((link) => link.href === focused)?.focus({ preventScroll: true });
}

export function listView(place, refresh) {
  let cursors = []; // of each page after the first, up to the one shown
  let next = null;
  let typing;
  const turnTo = (pages) => {
    [cursors, next] = [pages, null];
    refresh();
  };
  const search = el('input', {
    id: 'search', class: 'search', type: 'search', value: place.q, maxlength: 200,
    placeholder: 'Search flows  ( / )', 'aria-label': 'Search flows',
    input() {
      clearTimeout(typing);
      typing = setTimeout(() => {
        history.replaceState(null, '', `#${query({ q: search.value })}`);
        turnTo([]);
      }, typingMs);
    },
  });
  const tally = el('div', { class: 'row' });
  const body = el('tbody');
  const empty = el('p', { class: 'empty', hidden: '' });
  const position = el('span', { class: 'muted' });
  const back = el('button', { disabled: '', click: () => turnTo(cursors.slice(0, -1)) }, 'Previous');
  const onward = el('button', { disabled: '', click: () => next && turnTo([...cursors, next]) }, 'Next');

  function draw(page) {
    const total = Object.values(page.conditions).reduce((sum, n) => sum + n, 0);
    fill(tally, Object.entries(conditions).filter(([name]) => page.conditions[name])
      .map(([name, [, word]]) => badge(name, `${count(page.conditions[name])} ${word}`)));
    fillRows(body, page.flows);
    empty.hidden = total > 0;
    fill(empty, search.value ? `No flow's name contains “${search.value}”.` : 'This daemon has no results yet.');
    fill(position, `${count(page.flows.length)} of ${count(total)}, worst first · page ${cursors.length + 1}`);
    next = page.next;
    back.disabled = cursors.length === 0;
    onward.disabled = !next;
  }

  return {
    nodes: [
      el('div', { class: 'row spread' }, el('h1', { tabindex: -1 }, 'Flows'), search),
      tally,
      el('div', { class: 'card flows' },
        el('table', {}, el('thead', {}, el('tr', {}, columns.map((name) => el('th', { scope: 'col' }, name)))), body), empty),
      el('nav', { class: 'row spread', 'aria-label': 'Pages' }, position, el('div', { class: 'row' }, back, onward)),
    ],
    close: () => clearTimeout(typing),
    async load() {
      const page = await get('overview', { q: search.value, limit: pageSize, next: cursors.at(-1) });
      return () => draw(page);
    },
  };
}
