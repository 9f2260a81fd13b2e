// The API's reference, drawn by Swagger UI.

document.documentElement.classList.toggle("dark-mode", matchMedia("(prefers-color-scheme: dark)").matches);
const spec = await (await fetch("openapi.json")).json();

SwaggerUIBundle({
  dom_id: "#reference",
  spec: { ...spec, servers: [{ url: new URL(".", location.href).href.slice(0, -1) }] }, // also under a proxy's prefix
  deepLinking: true,
  validatorUrl: null, // its default is another host
});
