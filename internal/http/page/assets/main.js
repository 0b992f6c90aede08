// Shows the view that the URL's fragment names, and keeps it fresh.

import { get, Refusal } from './api.js';
import { fill } from './dom.js';
import { flowView } from './flow.js';
import { count, moment } from './format.js';
import { listView } from './list.js';

const refreshMs = 2000;

// A view has nodes, and load, which fetches and returns a function that draws.
// It may have close, and refreshMs to be refreshed less often.
let view;
let timer;
let latestTurn = 0;
let answeredAt;

function announce(id, text) {
  const banner = document.getElementById(id);
  banner.hidden = !text;
  fill(banner, text && `▲ ${text}`);
}

function storageTrouble(history) {
  if (!history.dropped && !history.error) return null;
  const cause = history.error ? ` The latest failure: ${history.error}.` : '';
  return `History could not store ${count(history.dropped)} records, so charts and reports lack them.${cause}`;
}

function failure(error) {
  if (error instanceof Refusal) return `The daemon refused the request: ${error.message}.`;
  const age = answeredAt ? ` What you see is from ${moment(answeredAt)}.` : '';
  return `The daemon is not answering.${age} Trying again.`;
}

async function refresh() {
  clearTimeout(timer);
  const turn = ++latestTurn;
  const [answer, error] = await Promise.all([view.load(), get('history'), get('health')]).then((all) => [all], (e) => [null, e]);
  if (turn !== latestTurn) return;
  if (!document.hidden) timer = setTimeout(refresh, (!error && view.refreshMs) || refreshMs);
  announce('trouble', error && failure(error));
  document.body.classList.toggle('outdated', Boolean(error));
  if (error) return;
  const [draw, history, health] = answer;
  answeredAt = new Date();
  fill(document.getElementById('updated'), `Updated ${moment(answeredAt)}`);
  announce('health', !health.healthy && `The daemon cannot do its work, so what you see may be old: ${health.cause}.`);
  announce('storage', storageTrouble(history));
  draw();
}

function show() {
  const place = Object.fromEntries(new URLSearchParams(location.hash.slice(1)));
  const focused = document.activeElement.id;
  const first = !view;
  view?.close?.();
  view = place.flow ? flowView(place) : listView(place, refresh);
  document.title = `${place.flow ?? 'Flows'} · flowpm`;
  document.querySelector('main').replaceChildren(...view.nodes);
  if (!first) (document.getElementById(focused) ?? document.querySelector('h1')).focus();
  refresh();
}

addEventListener('hashchange', show);
matchMedia('(prefers-color-scheme: dark)').addEventListener('change', show);
document.addEventListener('visibilitychange', () => document.hidden || refresh());
addEventListener('keydown', (event) => {
  const search = document.getElementById('search');
  if (event.key !== '/' || !search || event.target === search) return;
  event.preventDefault();
  search.focus();
});
show();
