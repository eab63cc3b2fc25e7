// Says whether the signal can be trusted, which electrode to adjust, and which channel is being scored.

import { byId, element, say } from "../dom.js";
import { duration } from "../time.js";

// A verdict in a word or two, and what to do about it.
const VERDICTS = {
  ok: ["Good"],
  no_contact: ["No contact", "No contact: this is not a brain signal. Put the band back on, and press it to the skin."],
  noisy: ["Noisy", "Signal too noisy to score. Lie still, tighten the band, and move away from chargers."],
  missing: ["No signal", "Signal missing. Is the band on and in range?"],
  flat: ["Flat", "Signal flat. Check the electrodes."],
  railed: ["Clipped", "Signal clipped. Check the electrodes."],
  repeated: ["Frozen", "The same samples keep coming. Restart the headband and its app."],
  scoring_failed: ["Not scored", "The model failed on this epoch."],
  not_finite: ["Faulty", "Signal not numbers. Check the device."],
};

const RECOVERY_MS = 60e3;

let failedAt = -Infinity;

const verdictOf = (quality) => (Object.hasOwn(VERDICTS, quality) ? VERDICTS[quality] : ["Poor", `Signal unusable: ${quality}.`]);
const listed = (names) => new Intl.ListFormat("en-GB").format(names);

// In the 10-20 system odd numbers are on the wearer's left, and even ones on the right.
function placeOf(name) {
  const [, region, number] = /^(?:EEG )?(Fp|AF|TP|A|M)(\d+|z)$/i.exec(name) ?? [];
  if (!region) return "";
  const side = /z/i.test(number) ? "mid" : ["right", "left"][number % 2];
  return `${side} ${/^(Fp|AF)$/i.test(region) ? "brow" : "ear"}`;
}

const isPartOf = (channel, name) => channel === name || channel.startsWith(`${name}-`) || channel.endsWith(`-${name}`);

function showElectrodes(electrodes, channel) {
  const cells = electrodes.map(([name, verdict]) => {
    const parts = [element("b", {}, name), element("small", {}, placeOf(name)), element("span", {}, verdictOf(verdict)[0])];
    return element("li", { className: `${verdict === "ok" ? "good" : "poor"}${isPartOf(channel, name) ? " used" : ""}` }, ...parts);
  });
  byId("electrodes").replaceChildren(...cells);
  byId("electrodes").hidden = !cells.length;
}

// `contact` is a few seconds old at most, and `label` up to 30. The signal is good only if both say so.
export function showContact(label, contact, status) {
  const electrodes = Object.entries(contact?.electrodes ?? {}), channel = String(contact?.channel || label?.channel || "");
  const poor = electrodes.filter(([, verdict]) => verdict !== "ok");
  const used = electrodes.filter(([name]) => isPartOf(channel, name));
  const failing = used.length ? poor.find((electrode) => used.includes(electrode)) : poor.length === electrodes.length && poor[0];
  const quality = label && label.quality !== "ok" ? label.quality : failing?.[1];
  const lostS = status?.gap_s, lost = lostS >= 90 ? duration(lostS / 60) : `${Math.round(lostS)} s`;
  if (failing) failedAt = performance.now();
  const isBack = quality && contact && !failing && performance.now() - failedAt < RECOVERY_MS;
  let words = "";
  if (isBack) {
    words = "Contact is back. Scoring resumes within a minute.";
  } else if (quality && quality !== label?.quality && poor.length < electrodes.length) {
    words = `Adjust ${listed(poor.map(([name]) => (placeOf(name) ? `${name} (${placeOf(name)})` : name)))}: press the band to the skin there.`;
  } else if (quality) {
    words = verdictOf(quality)[1];
  } else if (label || contact) {
    words = `Signal good${lostS >= 1 ? ` · ${lost} lost so far` : ""}`;
  }
  say("signal", words);
  byId("signal").className = quality && !isBack ? "warning" : "note";
  const warnings = Array.isArray(status?.warnings) ? status.warnings.map((warning) => String(warning?.message)) : [];
  say("signal-warnings", warnings.map((message) => message.charAt(0).toUpperCase() + message.slice(1)).join("\n"));
  showElectrodes(electrodes, channel);
  const without = poor.length && !failing ? `, without ${listed(poor.map(([name]) => name))}` : "";
  say("channel", channel && !quality ? `Scoring ${channel}${without}` : "");
}
