// Draws the ECG and its beat labels on the canvas.
"use strict";

const RATE = 360; // samples a second; a tick is one sample
const KEPT_TICKS = 30 * RATE;
const ERASED_TICKS = 0.3 * RATE; // the blank ahead of the pen
const CATCH_UP_SECONDS = 0.35; // updates come in bursts; the pen follows them smoothly
const PIXELS_A_SECOND = 115;
const LABEL_BAND = 34; // pixels

/** A trace that is overwritten from left to right, like a bedside monitor's. */
class Sweep {
  constructor(canvas) {
    this.canvas = canvas;
    this.context = canvas.getContext("2d");
    this.style = getComputedStyle(canvas);
    this.samples = new Float32Array(KEPT_TICKS);
    this.clear();
    new ResizeObserver(() => (this.dirty = true)).observe(canvas);
  }

  clear() {
    this.samples.fill(NaN);
    this.beats = [];
    this.end = this.pen = 0; // the ticks up to which samples have come, and have been drawn
    this.range = null;
    this.dirty = true;
  }

  addSamples(startSeconds, values) {
    const start = Math.round(startSeconds * RATE);
    for (let tick = Math.max(this.end, start - KEPT_TICKS); tick < start; tick++) {
      this.samples[tick % KEPT_TICKS] = NaN;
    }
    values.forEach((value, index) => (this.samples[(start + index) % KEPT_TICKS] = value));
    this.end = start + values.length;
    if (this.end - this.pen > KEPT_TICKS / 6) this.pen = this.end;
    this.dirty = true;
  }

  /** A beat that is there already takes the new label, or goes if that is null. */
  setBeat(seconds, label) {
    const tick = Math.round(seconds * RATE);
    this.beats = this.beats.filter((beat) => beat.tick > this.end - KEPT_TICKS && beat.tick !== tick);
    if (label) this.beats.push({ tick, label });
    this.dirty = true;
  }

  /** Move the pen on by `elapsed` seconds of wall time, and draw if anything changed. */
  advance(elapsed) {
    const easing = 1 - Math.exp(-elapsed / CATCH_UP_SECONDS);
    const pen = Math.min(this.end, this.pen + Math.ceil((this.end - this.pen) * easing));
    if (pen === this.pen && !this.dirty) return;
    this.pen = pen;
    this.dirty = false;
    this.draw(easing);
  }

  /** `easing` is the part of the way, from 0 to 1, that the gain moves towards its target in this frame. */
  draw(easing) {
    const { clientWidth: width, clientHeight: height } = this.canvas;
    const density = window.devicePixelRatio;
    const [columns, lines] = [Math.round(width * density), Math.round(height * density)];
    if (this.canvas.width !== columns || this.canvas.height !== lines) {
      Object.assign(this.canvas, { width: columns, height: lines });
    }
    this.context.setTransform(density, 0, 0, density, 0, 0);
    this.context.clearRect(0, 0, width, height);

    const rows = height > 0.6 * width ? 2 : 1;
    const rowTicks = RATE * Math.min(10, Math.max(4, Math.round(width / PIXELS_A_SECOND)));
    const layout = {
      width,
      height,
      rowTicks,
      rowHeight: height / rows,
      first: Math.max(0, this.pen - rows * rowTicks + ERASED_TICKS),
      x: (tick) => ((tick % rowTicks) / rowTicks) * width,
      top: (tick) => ((Math.floor(tick / rowTicks) % rows) * height) / rows,
    };
    this.drawGrid(layout);
    this.fitRange(layout.first, easing);
    if (this.range) this.drawSamples(layout);
    this.drawLabels(layout);
  }

  colour(name) {
    return this.style.getPropertyValue(`--${name}`);
  }

  /** Time only, every 0.2 s: the gain is automatic, so heights mean nothing. */
  drawGrid({ height, rowTicks, x }) {
    const [thin, strong] = [this.colour("grid"), this.colour("grid-strong")];
    for (let tick = RATE / 5; tick < rowTicks; tick += RATE / 5) {
      this.context.fillStyle = tick % RATE ? thin : strong;
      this.context.fillRect(Math.round(x(tick)), 0, 1, height);
    }
  }

  /** Fit the visible trace, but let no single spike flatten it. */
  fitRange(first, easing) {
    const seconds = [];
    for (let start = first; start < this.pen; start += RATE) {
      let [low, high] = [0, 0];
      for (let tick = start; tick < Math.min(start + RATE, this.pen); tick++) {
        const value = this.samples[tick % KEPT_TICKS];
        if (Number.isFinite(value)) [low, high] = [Math.min(low, value), Math.max(high, value)];
      }
      if (high > low) seconds.push({ low, high });
    }
    if (!seconds.length) return;
    const sizes = seconds.map(({ low, high }) => high - low).sort((a, b) => a - b);
    const limit = 2.5 * sizes[Math.floor(0.7 * sizes.length)];
    const low = Math.max(-limit, Math.min(...seconds.map((second) => second.low)));
    const high = Math.min(limit, Math.max(...seconds.map((second) => second.high)));
    const range = (this.range ??= { low, high });
    // Shrinking is slow, so that a pause looks flat instead of like magnified noise.
    range.low += (low - range.low) * (low < range.low ? easing : easing / 15);
    range.high += (high - range.high) * (high > range.high ? easing : easing / 15);
  }

  drawSamples({ first, rowTicks, rowHeight, x, top }) {
    const { context, range } = this;
    const room = Math.max(0, rowHeight - LABEL_BAND - 12);
    let head = null;
    context.beginPath();
    for (let tick = first; tick < this.pen; tick++) {
      const value = this.samples[tick % KEPT_TICKS];
      if (!Number.isFinite(value)) {
        head = null;
        continue;
      }
      const depth = Math.min(1.03, Math.max(-0.03, (range.high - value) / (range.high - range.low)));
      const point = [x(tick), top(tick) + LABEL_BAND + depth * room];
      if (head && tick % rowTicks) context.lineTo(...point);
      else context.moveTo(...point);
      head = point;
    }
    Object.assign(context, { strokeStyle: this.colour("good"), lineWidth: 2, lineJoin: "round" });
    context.stroke();
    if (!head) return;
    context.beginPath();
    context.arc(...head, 3.5, 0, 2 * Math.PI);
    context.fillStyle = this.colour("text");
    context.fill();
  }

  drawLabels({ first, width, x, top }) {
    Object.assign(this.context, { font: "bold 19px system-ui, sans-serif", textAlign: "center" });
    for (const { tick, label } of this.beats) {
      if (tick < first || tick >= this.pen) continue;
      this.context.fillStyle = this.colour(label);
      this.context.fillText(label, Math.min(width - 9, Math.max(9, x(tick))), top(tick) + LABEL_BAND - 11);
    }
  }
}
