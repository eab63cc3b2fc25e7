// The scorer's clock, and times as people read them.

let offsetMs = 0;

// A phone's clock may be minutes off, which would make fresh labels look stale and alarms ring wrong.
export async function synchronise() {
  try {
    const asked = Date.now();
    const date = Date.parse((await fetch(".", { method: "HEAD", cache: "no-store" })).headers.get("Date"));
    if (date && Date.now() - asked < 3000) offsetMs = date + 500 - Date.now(); // The header drops the fraction.
  } catch {
    // The next connection tries again.
  }
}

export const now = () => Date.now() + offsetMs;

export const clock = (moment) => new Date(moment).toLocaleTimeString([], { hour: "numeric", minute: "2-digit" });

// "3 AM", or "03:00" where hours are bare numbers.
export const hour = (moment) => new Date(moment).toLocaleTimeString([], { hour: "numeric" }).replace(/^\d+$/, "$&:00");

export function duration(minutes) {
  if (minutes === null || minutes === undefined) return "–";
  const whole = Math.floor(minutes);
  return whole < 60 ? `${whole} min` : `${Math.floor(whole / 60)} h ${String(whole % 60).padStart(2, "0")}`;
}
