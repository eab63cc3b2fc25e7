// Draws a night's stages on a canvas. Epochs that may still change are paler, and unscored ones are grey.

const ROWS = ["W", "REM", "N1", "N2", "N3"];
const COLOURS = { W: "#d9822b", REM: "#b04fc4", N1: "#4aa3df", N2: "#2f6fd0", N3: "#3f3fb0", UNS: "#8885" };
const LEFT = 40, BOTTOM = 22, EPOCHS_AN_HOUR = 120;

export function drawHypnogram(canvas, stages, final) {
  const { clientWidth: width, clientHeight: height } = canvas, pen = canvas.getContext("2d");
  canvas.width = width * devicePixelRatio;
  canvas.height = height * devicePixelRatio;
  canvas.ariaLabel = `Hypnogram of ${stages.length} epochs`;
  pen.scale(devicePixelRatio, devicePixelRatio);
  const span = Math.max(stages.length, EPOCHS_AN_HOUR), rowHeight = (height - BOTTOM) / ROWS.length;
  const x = (epoch) => LEFT + (epoch / span) * (width - LEFT - 12);

  pen.font = "13px system-ui";
  pen.fillStyle = getComputedStyle(canvas).color;
  ROWS.forEach((stage, row) => pen.fillText(stage, 0, (row + 0.5) * rowHeight + 4));
  pen.textAlign = "center";
  for (let hour = 0; hour * EPOCHS_AN_HOUR <= span; hour++) pen.fillText(`${hour} h`, x(hour * EPOCHS_AN_HOUR), height - 4);

  for (let start = 0, end = 1; start < stages.length; start = end++) {
    while (stages[end] === stages[start] && end !== final) end++;
    const row = ROWS.indexOf(stages[start]);
    const [top, tall] = row < 0 ? [0, height - BOTTOM] : [(row + 0.15) * rowHeight, 0.7 * rowHeight];
    pen.fillStyle = COLOURS[stages[start]];
    pen.globalAlpha = start < final ? 1 : 0.45;
    pen.fillRect(x(start), top, x(end) - x(start), tall);
  }
}
