// Figures as text. An absent figure is a dash, never a zero.

export const absent = '–';

const known = (format) => (value) => (value == null ? absent : format(value));
const rounded = (value) => value.toLocaleString('en', { maximumSignificantDigits: 3 });

function scaled(value, units) {
  const step = Math.min(units.length - 1, Math.max(0, Math.floor(Math.log10(Math.abs(value)) / 3)));
  return `${rounded(value / 1000 ** step)} ${units[step]}`;
}

export const count = known((n) => n.toLocaleString('en'));
export const span = known((ns) => (ns === 0 ? '0' : scaled(ns, ['ns', 'µs', 'ms', 's'])));

// lasting is for times that may run to days.
export function lasting(ns) {
  const [size, name] = [[3600e9, 'h'], [60e9, 'min']].find(([length]) => ns >= 2 * length) ?? [];
  return size ? `${rounded(ns / size)} ${name}` : span(ns);
}

export const rate = known((bps) => scaled(bps, ['bit/s', 'kbit/s', 'Mbit/s', 'Gbit/s', 'Tbit/s']));

// percent never rounds to 0% or 100%, and shows the nines of an availability.
export const percent = known((ratio) => {
  if (ratio > 0.99 && ratio < 1) return `${Math.floor(ratio * 1e6) / 1e4}%`;
  return `${rounded(ratio * 100)}%`;
});

export function moment(time) {
  const date = new Date(time);
  const clock = date.toLocaleTimeString('en-GB');
  if (date.toDateString() === new Date().toDateString()) return clock;
  return `${date.toLocaleDateString('en-GB', { day: 'numeric', month: 'short' })} ${clock}`;
}

export const unit = (basis) => (basis === 'payload_bytes' ? 'payload bytes' : 'packets');

const methods = { fpm: 'Active', mark: 'Marking', sfl: 'MPLS' };
export const kind = (flow) => [methods[flow.method] ?? flow.method, flow.direction].filter(Boolean).join(' · ');

const statuses = {
  idle: 'No traffic',
  no_reply: 'No reply',
  nat: 'Addresses translated',
  surplus: 'More arrived than left',
  unseen: 'Not seen by the receiver',
  unsynced: 'Clock not synchronised',
  no_record: 'No record',
  stale: 'Results have stopped',
};

// why explains a record or a gap that has no figures.
export function why({ status, reason }) {
  const words = statuses[status] ?? status.charAt(0).toUpperCase() + status.slice(1).replaceAll('_', ' ');
  return reason ? `${words}: ${reason}` : words;
}

export const unavailable = (point) => point.unavailable_share > 0;

// lack says what is wrong with a step of a chart, or is null.
export function lack(point) {
  if (!unavailable(point)) return point.gap && why(point.gap);
  return 'Unavailable: the flow was sent, and nothing answered or most of it was lost';
}
