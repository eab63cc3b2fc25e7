// What the page remembers between visits. A browser may forbid storage; then it remembers until it is closed.

const fallback = new Map();

export function recall(key) {
  try {
    return fallback.get(key) ?? JSON.parse(localStorage.getItem(key));
  } catch {
    return null;
  }
}

export function remember(key, value) {
  try {
    localStorage.setItem(key, JSON.stringify(value));
  } catch {
    fallback.set(key, value);
  }
}
