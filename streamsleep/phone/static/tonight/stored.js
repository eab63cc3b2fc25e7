// The night so far from the store. A scorer that was restarted publishes nothing of it until samples come.

import { ask, site } from "../api.js";
import { recall } from "../memory.js";
import { EPOCH_S } from "../stages.js";
import { now } from "../time.js";

const GOES_ON_WITHIN_MS = 2 * 3600e3; // After so long a silence the scorer ends a night.

// As the messages `hypnogram` and `summary`, or nothing. `device` is undefined until the scorer has named one.
export async function storedNight(device = recall("sleeper")) {
  if (!site.nights) return {};
  const [newest] = (await ask(`v1/nights?${new URLSearchParams({ limit: 1, ...(device && { device }) })}`)).nights;
  if (!newest?.epochs || now() - Date.parse(newest.start) - newest.epochs * EPOCH_S * 1000 > GOES_ON_WITHIN_MS) return {};
  const { model_stages: stages, final, start, session, epochs, summary } = await ask(`v1/nights/${newest.night}`);
  return { hypnogram: { device: newest.device, session, start, stages, final }, summary: { ...summary, session, epochs }, isStored: true };
}
