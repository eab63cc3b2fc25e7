// Night mode: dark red, which least disturbs eyes that are used to the dark. Loaded first, so that nothing flashes.

try {
  document.documentElement.classList.toggle("night", localStorage.getItem("night") === "true");
} catch {
  // The browser forbids storage.
}
