// The server's public API. The token lives only as long as this tab.

const TIMEOUT_MS = 15000;

export class Refusal extends Error {
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

export const hasToken = () => sessionStorage.getItem("token") !== null;
export const useToken = (token) => sessionStorage.setItem("token", token);

export async function call(method, path, body) {
  const headers = { "content-type": "application/json" };
  // A header cannot carry every character, and a token with any other is wrong anyway.
  if (hasToken()) headers.authorization = `Bearer ${sessionStorage.getItem("token").replace(/[^!-~]/g, "?")}`;
  const response = await fetch(`v1/${path}`, {
    method,
    headers,
    body: JSON.stringify(body),
    signal: method === "GET" ? AbortSignal.timeout(TIMEOUT_MS) : undefined,
  });
  const answer = await response.json();
  if (!response.ok) throw new Refusal(response.status, answer.error.message);
  return answer;
}

export const get = (path) => call("GET", path);
