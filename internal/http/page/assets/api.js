// Reads /api/v1. Paths are relative, so the page works under a proxy's prefix.

const patienceMs = 10000;

export function query(parameters) {
  return new URLSearchParams(Object.entries(parameters).filter(([, value]) => value != null && value !== '')).toString();
}

export const address = (route, parameters = {}) => `api/v1/${route}?${query(parameters)}`;

// Refusal is the daemon's own answer to a request that it will not serve.
export class Refusal extends Error {}

export async function get(route, parameters) {
  const response = await fetch(address(route, parameters), { signal: AbortSignal.timeout(patienceMs) });
  const body = await response.json();
  if (!response.ok) throw new Refusal(body.error);
  return body;
}
