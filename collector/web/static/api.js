// Requests to the collector, and the token that they carry.

const TOKEN = "sketchtap-token";

export class ApiError extends Error {
  /** `status` is 0 when nothing answered. A wrong query also has a position and a suggestion. */
  constructor(status, { error, position, length, suggestion }) {
    super(error);
    Object.assign(this, { status, position, length, suggestion });
  }

  /** The message without its column and suggestion, which refer to the query as it was sent. */
  get reason() {
    return this.message.replace(/^column \d+: /, "").replace(/; try: .*$/, "");
  }
}

// A browser may be set to forbid storage, so the token is held here too.
let token = null;
try {
  token = sessionStorage.getItem(TOKEN) ?? localStorage.getItem(TOKEN);
} catch {}

export const hasToken = () => token !== null;

export function setToken(value, remember) {
  token = value;
  try {
    sessionStorage.removeItem(TOKEN);
    localStorage.removeItem(TOKEN);
    if (value !== null) (remember ? localStorage : sessionStorage).setItem(TOKEN, value);
  } catch {}
}

/** Rejects with an ApiError, or with the signal's reason once it is aborted. */
export async function get(route, params, signal) {
  const headers = token === null ? {} : { Authorization: `Bearer ${token}` };
  const url = `api/v1/${route}?${new URLSearchParams(params)}`;
  const response = await fetch(url, { headers, signal }).catch(() => null);
  const body = await response?.json().catch(() => null);
  signal?.throwIfAborted();
  if (!response) throw new ApiError(0, { error: "The collector does not answer. Is it running?" });
  if (response.ok && body) return body;
  throw new ApiError(
    response.status,
    body?.error ? body : { error: `The server answered HTTP ${response.status}.` },
  );
}

/** The answer to a query, or else the ApiError. */
export function ask(q, { since, until, ...params }, signal) {
  // Without the @, a small number of seconds could be taken for a year.
  return get("query", { q, since: `@${since}`, until: `@${until}`, ...params }, signal).catch(
    (error) => {
      if (error instanceof ApiError) return error;
      throw error;
    },
  );
}
