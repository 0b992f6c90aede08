// Every node is made here, and a string only ever becomes a text node.

// el makes an element. An attribute whose value is a function is a listener.
export function el(tag, attributes = {}, ...children) {
  const node = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === 'function') node.addEventListener(name, value);
    else if (value != null) node.setAttribute(name, value);
  }
  node.append(...present(children));
  return node;
}

const present = (children) => children.flat().filter((child) => child != null && child !== false);

// fill gives a node new children. It keeps the nodes that have not changed, so
// that a refresh takes away neither the focus nor a selection.
export function fill(node, ...children) {
  merge(node, el('div', {}, ...children));
}

function merge(node, wanted) {
  const fresh = [...wanted.childNodes];
  while (node.childNodes.length > fresh.length) node.lastChild.remove();
  fresh.forEach((child, i) => {
    const old = node.childNodes[i];
    if (!old) node.append(child);
    else if (old.cloneNode().isEqualNode(child.cloneNode())) merge(old, child);
    else old.replaceWith(child);
  });
}

export const note = (text) => (text ? el('small', {}, text) : null);

export const card = (title, ...children) => el('section', { class: 'card' }, el('h2', {}, title), ...children);

// Each condition has a sign and a word, so that none depends on colour.
export const conditions = {
  critical: ['✕', 'Critical'],
  warning: ['▲', 'Warning'],
  unmeasured: ['?', 'Not measured'],
  losing: ['▼', 'Losing'],
  healthy: ['✓', 'OK'],
};

export function badge(condition, text = conditions[condition][1]) {
  return el('span', { class: `badge ${condition}` }, el('span', { 'aria-hidden': 'true' }, conditions[condition][0]), ' ', text);
}
