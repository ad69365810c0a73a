// The API browser. It shares the console's token, and asks for one where the description needs it.
import { token } from "./core/token.js";

const DESCRIPTION = "openapi.json";
const authorization = () => (token.get() ? { Authorization: `Bearer ${token.get()}` } : {});

let response = await fetch(DESCRIPTION, { headers: authorization() });
while (response.status === 401) {
  const given = prompt("This gateway needs a token:");
  if (!given) break;
  token.set(given.trim());
  response = await fetch(DESCRIPTION, { headers: authorization() });
}

if (response.ok) {
  SwaggerUIBundle({
    spec: await response.json(),
    dom_id: "#docs",
    deepLinking: true,
    validatorUrl: null,
    requestInterceptor: (request) => ({ ...request, headers: { ...authorization(), ...request.headers } }),
  });
} else {
  document.querySelector("#docs").textContent = `The API's description could not be read (${response.status}).`;
}
