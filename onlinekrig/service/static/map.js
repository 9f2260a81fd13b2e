// The map, on Leaflet. `map.draw(picture)` takes:
//   axes              two of {low, high, count, factor, label, unit, dated}
//   values?, scale    at the nodes, and their colours
//   levels            values at which a line is drawn
//   marks             [{key, at, colour, classes, isUrgent, tip(), choose()}]
//   chosen?           the place that is marked as chosen
//   basemap?, earth?  with both, the map is of the Earth
//   tip               ([a, b]) => the text for the place under the pointer
// Leaflet takes a string as HTML, so it is only ever given elements.

import { el, fill } from "./dom.js";
import { earthFrame, flatFrame, trueAspect } from "./frames.js";
import { ticks } from "./scales.js";
import { Surface } from "./surface.js";

const MARGIN = 14; // pixels around the slice, so that marks on its edge show whole
const DEEPEST = 10; // doublings of a flat map
const CROWD = 250; // marks in view, from which on they are drawn smaller
const OVER_BASEMAP = 0.68; // the field's opacity
const HEIGHTS = [240, 470];

const icon = () => L.divIcon({ className: "pin", html: el("i"), iconSize: [22, 22] });

function control(position, node) {
  L.DomEvent.disableClickPropagation(node);
  return Object.assign(L.control({ position }), { onAdd: () => node });
}

export class FieldMap {
  /** `pick` is called with the two factors of a click. */
  constructor(pick) {
    this.pick = pick;
    this.pane = el("div.pane", { role: "group", ariaLabel: "Map" });
    this.rulers = [el("div.ruler.across"), el("div.ruler.up")];
    this.labels = [el("div.axis.across"), el("div.axis.up")];
    this.tip = el("div.tip", { hidden: true });
    this.node = el("div.map", {}, this.labels[1], this.rulers[1], this.pane, this.rulers[0], this.labels[0]);
    this.sizes = new ResizeObserver(() => requestAnimationFrame(() => this.picture && this.draw(this.picture)));
    this.sizes.observe(this.node);
  }

  draw(picture) {
    const { axes, basemap, earth } = (this.picture = picture);
    const onEarth = Boolean(basemap && earth);
    this.node.classList.toggle("earth", onEarth);
    if (!this.pane.clientWidth) return;
    const fitting = (this.pane.clientWidth - 2 * MARGIN) / (trueAspect(axes) ?? 1.4) + 2 * MARGIN;
    this.pane.style.height = `${Math.round(Math.min(Math.max(fitting, HEIGHTS[0]), HEIGHTS[1]))}px`;
    const kind = JSON.stringify([axes.map((axis) => axis.factor.name), onEarth && basemap]);
    if (kind !== this.kind) this.open(kind, onEarth && basemap);
    this.map.invalidateSize();
    this.fit();
    axes.forEach((axis, side) => fill(this.labels[side], axis.label, (text) => text));
    this.surface.show({ ...picture, frame: this.frame });
    this.drawMarks();
    this.drawRulers();
    this.point(this.pointer);
  }

  open(kind, basemap) {
    this.map?.remove();
    const zooms = basemap ? { minZoom: 0, maxZoom: 22 } : { crs: L.CRS.Simple, minZoom: -1, maxZoom: DEEPEST };
    const options = { attributionControl: false, zoomSnap: basemap ? 0.25 : 0.5, fadeAnimation: false, trackResize: false };
    const map = L.map(this.pane, { ...zooms, ...options }).setView([0, 0], 0);
    Object.assign(this, { kind, map, basemap, markers: new Map(), isMoved: false, fitted: null, frame: null, tiles: null });
    this.surface = new Surface({ opacity: basemap ? OVER_BASEMAP : 1 }).addTo(map);
    this.cursor = L.marker([0, 0], { icon: L.divIcon({ className: "cursor", iconSize: [30, 30] }), interactive: false, keyboard: false });
    const whole = el("a", { href: "#", role: "button", title: "Show the whole map", ariaLabel: "Show the whole map" }, "⤢");
    whole.onclick = (event) => {
      event.preventDefault();
      Object.assign(this, { isMoved: false, fitted: undefined });
      this.draw(this.picture);
    };
    control("topleft", el("div.leaflet-bar", {}, whole)).addTo(map);
    control("topright", this.tip).addTo(map);
    if (basemap?.attribution) control("bottomright", el("div.leaflet-control-attribution", {}, basemap.attribution)).addTo(map);
    if (basemap) L.control.scale({ imperial: false }).addTo(map);
    map.on("dragstart zoomstart keydown", () => (this.isMoved ||= !this.isFitting));
    map.on("move", () => this.frame && this.drawRulers());
    map.on("moveend", () => this.isMoved && this.drawMarks());
    map.on("mousemove", ({ latlng }) => this.point(latlng));
    map.on("mouseout", () => this.point(undefined));
    map.on("click", ({ latlng }) => this.pick(this.frame.factors(latlng)));
  }

  /** The view follows the slice until the user moves it. From then on it stays where it was put. */
  fit() {
    const { axes, earth } = this.picture;
    const { x: width, y: height } = this.map.getSize();
    if (this.basemap) this.frame = earthFrame(axes, earth);
    const wanted = JSON.stringify([axes.map(({ low, high }) => [low, high]), width, height]);
    if (this.isMoved || wanted === this.fitted) return;
    Object.assign(this, { fitted: wanted, isFitting: true });
    if (this.basemap) {
      this.map.fitBounds(this.frame.bounds, { padding: [MARGIN, MARGIN], animate: false });
      // Only now, so that no tiles are fetched for a view that nobody sees.
      const { tiles, max_zoom } = this.basemap;
      this.tiles ??= L.tileLayer(tiles, { maxNativeZoom: max_zoom, maxZoom: 22, className: "basemap" });
      this.tiles.addTo(this.map);
    } else {
      this.frame = flatFrame(axes, width - 2 * MARGIN, height - 2 * MARGIN);
      this.map.setView(this.frame.bounds.getCenter(), 0, { animate: false });
    }
    this.isFitting = false;
  }

  /** Markers are changed in place, so that an open tooltip and a click under way survive a refresh. */
  drawMarks() {
    const { marks, chosen } = this.picture;
    const gone = new Map(this.markers);
    const view = this.map.getBounds();
    this.pane.classList.toggle("crowded", marks.filter((mark) => view.contains(this.frame.place(mark.at))).length > CROWD);
    for (const mark of marks) {
      const place = this.frame.place(mark.at);
      const marker = this.markers.get(mark.key) ?? this.addMarker(mark.key, place);
      gone.delete(mark.key);
      if (!marker.getLatLng().equals(place)) marker.setLatLng(place);
      if (marker.mark?.classes !== mark.classes) {
        marker.getElement().firstChild.className = mark.classes;
        marker.setZIndexOffset(mark.isUrgent ? 10_000 : 0);
      }
      if (marker.mark?.colour !== mark.colour) marker.getElement().firstChild.style.setProperty("--value", mark.colour);
      marker.mark = mark;
      if (marker.isTooltipOpen()) marker.getTooltip().update();
    }
    for (const [key, marker] of gone) {
      marker.remove();
      this.markers.delete(key);
    }
    if (chosen) this.cursor.setLatLng(this.frame.place(chosen)).addTo(this.map);
    else this.cursor.remove();
  }

  addMarker(key, place) {
    const marker = L.marker(place, { icon: icon(), keyboard: false }).addTo(this.map); // the table takes the keyboard
    marker.getElement().dataset.key = key;
    marker.bindTooltip(() => el("div", {}, marker.mark.tip()), { direction: "top", offset: [0, -8] });
    marker.on("click", () => marker.mark.choose());
    this.markers.set(key, marker);
    return marker;
  }

  /** Bring a place into view, if the user has zoomed away from it. */
  reveal(at) {
    if (this.isMoved && this.pane.clientWidth) this.map.panInside(this.frame.place(at), { padding: [40, 40] });
  }

  drawRulers() {
    if (this.basemap) return;
    const [view, size] = [this.map.getBounds(), this.map.getSize()];
    const [low, high] = [view.getSouthWest(), view.getNorthEast()].map(this.frame.factors);
    this.rulers.forEach((ruler, side) => {
      const range = { low: low[side], high: high[side], dated: this.picture.axes[side].dated };
      const most = side ? size.y / 45 : size.x / (range.dated ? 110 : 75);
      if (side) ruler.style.width = `${Math.max(...ticks(range, most).map(([, text]) => text.length), 4)}ch`;
      fill(ruler, [range, most], () =>
        ticks(range, most).map(([value, text]) => {
          const tick = el("span", {}, text);
          tick.style[side ? "bottom" : "left"] = `${(100 * (value - range.low)) / (range.high - range.low)}%`;
          return tick;
        }),
      );
    });
  }

  point(latLng) {
    this.pointer = latLng;
    this.tip.hidden = !latLng;
    if (latLng) this.tip.textContent = this.picture.tip(this.frame.factors(latLng));
  }

  close() {
    this.picture = undefined;
    this.sizes.disconnect();
    this.map?.remove();
  }
}
