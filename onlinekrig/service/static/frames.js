// How the two factors of a map lie in Leaflet's plane. A frame has `place([a, b])`, which gives a
// LatLng, its inverse `factors(latLng)`, and the `bounds` of the slice.

const span = (axis) => axis.high - axis.low;

/** The value at (i, j), counted in nodes, of a table whose last index runs fastest. Beyond the edge it goes on straight. */
export function between(table, columns, rows, i, j) {
  const column = Math.min(Math.max(Math.floor(i), 0), columns - 2);
  const row = Math.min(Math.max(Math.floor(j), 0), rows - 2);
  const at = column * rows + row;
  const near = table[at] + (table[at + 1] - table[at]) * (j - row);
  const far = table[at + rows] + (table[at + rows + 1] - table[at + rows]) * (j - row);
  return near + (far - near) * (i - column);
}

/** Width over height if the factors are alike, such as east and north; else undefined, and they fill the box. */
export function trueAspect([x, y]) {
  const narrowing = (axis) => (axis.factor.kind === "latitude" ? Math.cos(((axis.low + axis.high) * Math.PI) / 360) : 1);
  const aspect = (span(x) * narrowing(y)) / (span(y) * narrowing(x));
  const areAlike = !x.factor.time && !y.factor.time && (x.unit ?? y.unit) === (y.unit ?? x.unit);
  return areAlike && aspect > 0.2 && aspect < 5 ? aspect : undefined;
}

/** A plane in which the slice just fits a box of `width` by `height` pixels at zoom 0. */
export function flatFrame(axes, width, height) {
  const [x, y] = axes;
  const aspect = trueAspect(axes) ?? width / height;
  const across = Math.min(width, height * aspect);
  const [perX, perY] = [across / span(x), across / aspect / span(y)];
  return {
    place: ([a, b]) => L.latLng((b - y.low) * perY, (a - x.low) * perX),
    factors: ({ lat, lng }) => [x.low + lng / perX, y.low + lat / perY],
    bounds: L.latLngBounds([0, 0], [across / aspect, across]),
  };
}

/** The service gives both directions as tables: degrees over the slice, and factors over a box of degrees. */
export function earthFrame([x, y], { count, longitude, latitude, west, east, south, north, across, up }) {
  const from = (tables, u, v) => tables.map((table) => between(table, count, count, u * (count - 1), v * (count - 1)));
  return {
    place: ([a, b]) => L.latLng(from([latitude, longitude], (a - x.low) / span(x), (b - y.low) / span(y))),
    factors: ({ lat, lng }) => from([across, up], (lng - west) / (east - west), (lat - south) / (north - south)),
    bounds: L.latLngBounds([south, west], [north, east]),
  };
}
