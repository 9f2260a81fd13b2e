// Asking the service. The token lasts as long as the tab.

const KEY = "onlinekrig-token";

/** The status is 0 if no answer came. */
export class Refused extends Error {
  constructor(status, detail) {
    super(detail);
    this.status = status;
  }
}

export const hasToken = () => sessionStorage.getItem(KEY) !== null;

/** A header holds bytes, so the token is kept as UTF-8. */
export const setToken = (token) => sessionStorage.setItem(KEY, String.fromCharCode(...new TextEncoder().encode(token)));

/** `path` has no leading slash, so that the page also works under a proxy's prefix. A `query` is posted as JSON. */
export async function get(path, query) {
  const headers = hasToken() ? { Authorization: `Bearer ${sessionStorage.getItem(KEY)}` } : {};
  const posted = query && { method: "POST", body: JSON.stringify(query) };
  let response, body;
  try {
    response = await fetch(path, { ...posted, headers, cache: "no-store", signal: AbortSignal.timeout(60_000) });
    body = await (response.ok ? response.json() : response.json().catch(() => ({})));
  } catch (error) {
    throw new Refused(0, error.message);
  }
  if (!response.ok) throw new Refused(response.status, body.detail ?? `status ${response.status}`);
  return body;
}
