import { invalid } from "../core/api.js";
import { identify } from "../core/session.js";
import { token } from "../core/token.js";
import { html, useLayoutEffect, useState } from "../core/ui.js";
import { Field, Form } from "../parts/form.js";

export function SignIn() {
  const [given, setGiven] = useState(null);
  useLayoutEffect(() => document.querySelector("[name=token]").focus(), []);
  const signIn = async () => {
    if (!/^[!-~]+$/.test(given?.trim() ?? "")) throw invalid("token", "paste the token: it has no spaces or accents");
    token.set(given.trim());
    try {
      await identify();
    } catch (problem) {
      token.clear();
      throw problem.status === 401 ? invalid("token", "the gateway does not know this token") : problem;
    }
  };
  return html`
    <main class="sign-in">
      <section class="card">
        <img src="console/icon.svg" alt="" />
        <h1>Sign in to bodybus</h1>
        <${Form} submit="Sign in" needs=${null} onSubmit=${signIn}>
          <${Field} name="token" label="Token" type="password" value=${given} onChange=${setGiven}
            hint="Whoever runs this gateway can give you one. It is kept until this tab closes." />
        <//>
      </section>
    </main>
  `;
}
