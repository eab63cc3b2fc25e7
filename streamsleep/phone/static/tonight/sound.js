// The alarm's tones, and whether they would be heard.

const FROZEN_MS = 1500, STARTING_MS = 200;

let audio = null, lastTime = 0, movedAt = -Infinity, chimedAt = null;

// After a call or Siri, iOS can leave audio "running" with a clock that stands still, and then nothing sounds.
export function canSound() {
  if (audio?.state !== "running") return false;
  if (audio.currentTime > lastTime) [lastTime, movedAt] = [audio.currentTime, performance.now()];
  return performance.now() - movedAt < FROZEN_MS;
}

export function chime(volume) {
  audio ??= new AudioContext();
  // Without a touch, this is all that can be tried. Tones on a frozen clock would pile up, and burst out together.
  if (audio.state !== "running") return void audio.resume().catch(() => {});
  if (audio.currentTime === chimedAt) return void audio.suspend().then(() => audio.resume()).catch(() => {});
  chimedAt = audio.currentTime;
  [660, 880, 1100].forEach((frequency, n) => {
    const start = audio.currentTime + 0.2 * n;
    const tone = new OscillatorNode(audio, { frequency }), envelope = new GainNode(audio, { gain: 0 });
    envelope.gain.setValueAtTime(0, start).linearRampToValueAtTime(volume, start + 0.02);
    envelope.gain.exponentialRampToValueAtTime(0.001, start + 0.5);
    tone.connect(envelope).connect(audio.destination);
    tone.start(start);
    tone.stop(start + 0.5);
  });
}

// A browser plays sound only after a touch, so call it from one.
export async function turnSoundOn() {
  if (navigator.audioSession) navigator.audioSession.type = "playback"; // Or an iPhone's mute switch silences it.
  if (!canSound()) {
    audio?.close().catch(() => {}); // Only a new context is sure to thaw.
    [audio, lastTime, movedAt, chimedAt] = [new AudioContext(), 0, -Infinity, null];
  }
  await audio.resume().catch(() => {});
  chime(0.1);
  await new Promise((resolve) => setTimeout(resolve, STARTING_MS));
}
