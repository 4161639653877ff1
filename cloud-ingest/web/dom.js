/** Builds elements. Strings become text nodes, never markup. */

/**
 * `props` are properties of the element; those with a dash are attributes.
 * @template {keyof HTMLElementTagNameMap} K
 * @param {K} name
 * @param {Record<string, unknown> & {style?: Record<string, string>}} props
 * @param {...(Child | Child[])} children
 * @returns {HTMLElementTagNameMap[K]}
 */
export function h(name, { style, ...props } = {}, ...children) {
  const element = document.createElement(name);
  Object.assign(element.style, style);
  for (const [key, value] of Object.entries(props)) {
    if (!key.includes("-")) Object.assign(element, { [key]: value });
    else if (value) element.setAttribute(key, String(value));
  }
  element.append(...nodes(children));
  return element;
}

/** @param {(Child | Child[])[]} children @returns {(Node | string)[]} */
export function nodes(children) {
  return children.flat().flatMap((child) => (child instanceof Node ? [child] : child || child === 0 ? [String(child)] : []).map((/** @type {Node | string} */ node) => node));
}

/**
 * Makes `parent` hold `fresh`, keeping the elements that are the same, so that a refresh takes neither the
 * focus nor the scroll position nor a selection.
 * @param {Element} parent @param {Node[]} fresh
 */
export function refresh(parent, fresh) {
  const old = [...parent.childNodes];
  fresh.forEach((node, index) => {
    const was = old[index];
    if (!was) parent.append(node);
    else if (was.isEqualNode(node)) return;
    else if (was instanceof Element && was.cloneNode().isEqualNode(node.cloneNode())) refresh(was, [...node.childNodes]);
    else was.replaceWith(node);
  });
  old.slice(fresh.length).forEach((node) => node.remove());
}

/** @param {number} milliseconds @returns {Promise<void>} */
export function sleep(milliseconds) {
  return new Promise((resolve) => setTimeout(resolve, milliseconds));
}
