// The field as a layer of Leaflet. Its tiles are painted here from a slice's nodes, so they stay sharp at any zoom.

import { el } from "./dom.js";
import { between } from "./frames.js";

const SIZE = 256;
const CELL = 16; // pixels over which the projection is taken as straight
const KNOTS = SIZE / CELL + 1;
const LINE = 1.3; // half the width of a limit's line, in pixels
const LINE_COLOUR = [226, 32, 56];
const RADIANS = Math.PI / 180;

/** (i, j) => the value there, NaN if there is none. Directions are blended as arrows, so that 359 and 1 give 0. */
export function sampler(values, [x, y], cyclic) {
  const table = (convert) => Float64Array.from(values, (value) => (value === null ? NaN : convert(value)));
  const tables = cyclic ? [Math.sin, Math.cos].map((part) => table((value) => part(value * RADIANS))) : [table(Number)];
  return (i, j) => {
    if (!(i > -1e-6 && j > -1e-6 && i < x.count - 1 + 1e-6 && j < y.count - 1 + 1e-6)) return NaN;
    const first = between(tables[0], x.count, y.count, i, j);
    return cyclic ? Math.atan2(first, between(tables[1], x.count, y.count, i, j)) / RADIANS : first;
  };
}

/** How many nodes along an axis a value lies. */
export const inNodes = (axis, value) => ((value - axis.low) / (axis.high - axis.low)) * (axis.count - 1);

export const Surface = L.GridLayer.extend({
  options: { tileSize: SIZE, minZoom: -10, maxZoom: 30, zIndex: 2, className: "surface", keepBuffer: 0 },

  onAdd(map) {
    Object.assign(this, { map, painted: new Map() });
    this.on("tileunload", ({ tile }) => this.painted.delete(tile));
    L.GridLayer.prototype.onAdd.call(this, map);
  },

  /** `picture` is {frame, axes, values?, scale, levels}. Tiles are painted over, as new ones would flicker. */
  show(picture) {
    this.picture = picture.values && { ...picture, valueAt: sampler(picture.values, picture.axes, picture.scale.cyclic) };
    for (const [tile, coords] of this.painted) this.paint(tile, coords);
  },

  createTile(coords) {
    const tile = el("canvas", { width: SIZE, height: SIZE });
    this.painted.set(tile, coords);
    this.paint(tile, coords);
    return tile;
  },

  /** The value at each pixel, with one more row and column for the slopes. Undefined if the tile is off the slice. */
  pixelValues({ x, y, z }) {
    const { frame, axes, valueAt } = this.picture;
    const knots = Array.from({ length: KNOTS * KNOTS }, (_, at) =>
      frame.factors(this.map.unproject([x * SIZE + Math.floor(at / KNOTS) * CELL, y * SIZE + (at % KNOTS) * CELL], z)),
    );
    const [i, j] = axes.map((axis, side) => Float64Array.from(knots, (knot) => inNodes(axis, knot[side])));
    if ([i, j].some((along, side) => Math.max(...along) < 0 || Math.min(...along) > axes[side].count - 1)) return;
    const values = new Float64Array((SIZE + 1) ** 2);
    for (let row = 0, at = 0; row <= SIZE; row++) {
      for (let column = 0; column <= SIZE; column++, at++) {
        const u = (column + 0.5) / CELL;
        const v = (row + 0.5) / CELL;
        values[at] = valueAt(between(i, KNOTS, KNOTS, u, v), between(j, KNOTS, KNOTS, u, v));
      }
    }
    return values;
  },

  paint(tile, coords) {
    const pen = tile.getContext("2d");
    const values = this.picture && this.pixelValues(coords);
    if (!values) return pen.clearRect(0, 0, SIZE, SIZE);
    const { scale, levels } = this.picture;
    const image = new ImageData(SIZE, SIZE);
    for (let pixel = 0; pixel < SIZE * SIZE; pixel++) {
      const at = pixel + Math.floor(pixel / SIZE);
      const value = values[at];
      if (Number.isNaN(value)) continue;
      let ink = 0; // how much of the pixel a limit's line covers
      for (const level of levels) {
        const slope = Math.sqrt((values[at + 1] - value) ** 2 + (values[at + SIZE + 1] - value) ** 2);
        if (slope > 0) ink = Math.max(ink, Math.min(LINE + 0.5 - Math.abs(value - level) / slope, 1));
      }
      const colour = scale.rgb(value);
      for (let c = 0; c < 3; c++) image.data[4 * pixel + c] = colour[c] + ink * (LINE_COLOUR[c] - colour[c]);
      image.data[4 * pixel + 3] = 255;
    }
    pen.putImageData(image, 0, 0);
  },
});
