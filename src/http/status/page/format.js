'use strict';
// Numbers in words, and elements. Text only ever becomes a text node.

const DASH = '–';

function scaled(value, base, units) {
  if (value == null) return DASH;
  let step = 0;
  for (; value >= 999.5 && step < units.length - 1; step++) value /= base;
  const digits = value >= 99.95 || (step == 0 && Number.isInteger(value)) ? 0 : 1;
  return value.toFixed(digits) + units[step];
}

const count = value => scaled(value, 1000, ['', 'k', 'M', 'G', 'T']);
const size = value => scaled(value && Math.round(value), 1024, [' B', ' KiB', ' MiB', ' GiB', ' TiB', ' PiB']);
const share = (part, whole) => (whole > 0 ? (100 * part) / whole : null);
const percent = value => (value == null ? DASH : value.toFixed(value == 100 ? 0 : 1) + '%');
const sum = (items, pick) => items.reduce((total, item) => total + pick(item), 0);

function duration(seconds) {
  const whole = Math.max(0, Math.round(seconds));
  const [minutes, hours, days] = [60, 3600, 86400].map(unit => Math.floor(whole / unit));
  if (days) return `${days} d ${hours % 24} h`;
  if (hours) return `${hours} h ${minutes % 60} min`;
  return minutes ? `${minutes} min` : `${whole} s`;
}

function moment(seconds, now) {
  const date = new Date(seconds * 1000);
  const isToday = date.toDateString() == new Date(now * 1000).toDateString();
  return date.toLocaleString([], { dateStyle: isToday ? undefined : 'medium', timeStyle: 'short' });
}

// h('p.quiet', {title: 'x'}, 'text', [more]): attributes are optional; false and null are left out.
function h(name, ...children) {
  const [tag, ...classes] = name.split('.');
  const element = ['svg', 'polyline', 'polygon'].includes(tag)
    ? document.createElementNS('http://www.w3.org/2000/svg', tag)
    : document.createElement(tag);
  element.classList.add(...classes.filter(Boolean));
  if (children[0]?.constructor == Object) {
    for (const pair of Object.entries(children.shift())) element.setAttribute(...pair);
  }
  element.append(...children.flat(Infinity).filter(child => child != null && child !== false));
  return element;
}

// Changes only what differs, so that a selection survives each refresh.
function patch(parent, wanted) {
  wanted.forEach((node, index) => {
    const old = parent.childNodes[index];
    if (!old) return parent.append(node);
    if (old.isEqualNode(node)) return;
    if (node.nodeType != Node.ELEMENT_NODE || !old.cloneNode().isEqualNode(node.cloneNode())) {
      return old.replaceWith(node);
    }
    patch(old, [...node.childNodes]);
  });
  while (parent.childNodes.length > wanted.length) parent.lastChild.remove();
}

const TONES = {
  up: 'good', hit: 'good',
  full: 'warn', ramping: 'warn', stale: 'warn', purged: 'warn', miss: 'warn', degraded: 'warn',
  out: 'bad', failed: 'bad', failing: 'bad',
};
const tone = state => TONES[state] ?? '';
const badge = (state, text = state) => h(`span.badge.${tone(state)}`, text);
const bar = (label, value, max) => h('progress', { 'aria-label': label, value, max });
const note = (left, right) => h('p.row.wrap.note.quiet', h('span', left), right && h('span', right));
const pairs = items => Object.entries(items).map(([name, value]) =>
  value && h('div', h('dt', name), h('dd', value)));
const facts = items => h('dl', pairs(items));
const section = (title, aside, ...body) =>
  h('section', h('h2', title, aside && h('span.quiet', aside)), body);
const table = (columns, rows) => h('div.card', h('table',
  h('thead', h('tr', columns.map(text => h('th', text)))),
  h('tbody', rows.map(cells => h('tr', cells.map((cell, index) => h('td', { 'data-name': columns[index] }, cell)))))));

function sparkline(values, top = Math.max(...values) * 1.1) {
  const known = values.filter(value => value != null);
  const step = 100 / Math.max(known.length - 1, 1);
  const line = known.map((value, index) => `${index * step},${30 - (30 * value) / (top || 1)}`).join(' ');
  return h('svg', { viewBox: '0 0 100 30', preserveAspectRatio: 'none', 'aria-hidden': true },
    known.length > 1 && [h('polygon', { points: `0,30 ${line} 100,30` }), h('polyline', { points: line })]);
}
