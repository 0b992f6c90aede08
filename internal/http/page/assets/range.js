// The time that a flow's view covers: the last while, or from and to in the URL.

import { query } from './api.js';
import { el } from './dom.js';

const minutes = { '2m': 2, '15m': 15, '1h': 60, '6h': 360, '24h': 1440, '7d': 10080 };
const usual = '2m';

export function rangeOf(place) {
  const [from, to] = [new Date(place.from), new Date(place.to)];
  if (from < to) return { from, to, last: null };
  const last = Object.hasOwn(minutes, place.last) ? place.last : usual;
  const now = Math.ceil(Date.now() / 1000) * 1000;
  return { from: new Date(now - minutes[last] * 60000), to: new Date(now), last };
}

export const bounds = ({ from, to }) => ({ from: from.toISOString(), to: to.toISOString() });

export function goTo(key, range) {
  location.hash = query({ ...key, ...range });
}

function timeField(id, date) {
  const local = new Date(date - date.getTimezoneOffset() * 60000).toISOString().slice(0, 19);
  return el('input', { id, type: 'datetime-local', step: 1, required: '', value: local });
}

// When summer time ends, an hour's local times come twice. A field then means the one
// with the same offset from UTC as the date that it was filled from.
function dateOf(field, filled) {
  const offset = filled.getTimezoneOffset();
  const alike = new Date(field.valueAsNumber + offset * 60000);
  return alike.getTimezoneOffset() === offset ? alike : new Date(field.value);
}

export function rangePicker(key, range) {
  const [from, to] = [timeField('from', range.from), timeField('to', range.to)];
  const chosen = () => ({ from: dateOf(from, range.from), to: dateOf(to, range.to) });
  const form = el('form', {
    class: 'row', hidden: range.last && '',
    input: () => to.setCustomValidity(chosen().from < chosen().to ? '' : 'Choose a time after the start.'),
    submit(event) {
      event.preventDefault();
      goTo(key, bounds(chosen()));
    },
  }, el('label', {}, 'From ', from), el('label', {}, 'to ', to), el('button', { id: 'show' }, 'Show'));
  const choice = (id, text, pressed, click) => el('button', { id, 'aria-pressed': pressed, click }, text);
  const buttons = el('div', { class: 'row', role: 'group', 'aria-label': 'Time range' },
    Object.keys(minutes).map((last) => choice(`last-${last}`, last, last === range.last, () => goTo(key, { last }))),
    choice('past', 'Past…', !range.last, () => {
      form.hidden = false;
      from.focus();
    }));
  return { buttons, form };
}
