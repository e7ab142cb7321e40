// Builds and updates the page. A string becomes a text node: nothing is ever parsed as markup.

/** @typedef {Node | string | false | null | undefined} Leaf */
/** @typedef {Leaf | readonly (Leaf | readonly Leaf[])[]} Child */
/** @typedef {Record<string, string | number | boolean | null | undefined | Function>} Attributes */

/** @param {Child[]} children */
function nodesOf(children) {
  return children.flat(2).flatMap((child) => {
    if (!child) return [];
    return typeof child === "string" ? document.createTextNode(child) : child;
  });
}

/**
 * @template {Element} E
 * @param {E} element
 * @param {Attributes} attributes
 * @param {Child[]} children
 */
function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") Reflect.set(element, name, value);
    else if (value === true) element.setAttribute(name, "");
    else if (value !== false && value != null) element.setAttribute(name, String(value));
  }
  for (const node of nodesOf(children)) element.append(node);
  return element;
}

/**
 * An HTML element. An attribute that is a function is a handler, such as `onclick`.
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {Attributes} attributes
 * @param {Child[]} children
 */
export function h(tag, attributes = {}, ...children) {
  return fill(document.createElement(tag), attributes, children);
}

/**
 * An SVG element.
 * @param {keyof SVGElementTagNameMap} tag
 * @param {Attributes} attributes
 * @param {Child[]} children
 */
export function svg(tag, attributes = {}, ...children) {
  return fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

/**
 * Makes `parent` look as if it had these children. What is there already is changed in place, so
 * that focus, selection and scrolling outlast a refresh. Of handlers only `onclick` is carried over.
 * @param {Element} parent
 * @param {Child[]} children
 */
export function show(parent, ...children) {
  const [present, wanted] = [[...parent.childNodes], nodesOf(children)];
  wanted.forEach((node, at) => (present[at] ? update(present[at], node) : parent.append(node)));
  for (const extra of present.slice(wanted.length)) extra.remove();
}

/** @param {ChildNode} old @param {Node} node */
function update(old, node) {
  if (old.nodeName !== node.nodeName) {
    old.replaceWith(node);
  } else if (old instanceof Element && node instanceof Element) {
    for (const name of old.getAttributeNames()) {
      if (!node.hasAttribute(name)) old.removeAttribute(name);
    }
    for (const { name, value } of node.attributes) {
      if (old.getAttribute(name) !== value) old.setAttribute(name, value);
    }
    Reflect.set(old, "onclick", Reflect.get(node, "onclick"));
    show(old, [...node.childNodes]);
  } else if (old.nodeValue !== node.nodeValue) {
    old.nodeValue = node.nodeValue;
  }
}
