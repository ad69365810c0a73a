// Adding a subject, and changing what is known of one.
import { pick } from "../../core/data.js";
import { change, useList } from "../../core/resources.js";
import { html } from "../../core/ui.js";
import { DialogForm, openDialog } from "../../parts/dialog.js";
import { Field, useDraft } from "../../parts/form.js";

const KEYS = ["name", "label", "age_years", "sex", "resting_bpm", "max_bpm"];

/** One of the subjects, or a new name. */
export function SubjectField(bound) {
  return html`
    <${Field} label="Subject" list="subject-names" placeholder="Nobody" hint="A new name creates the subject" ...${bound} />
    <datalist id="subject-names">${useList("/subjects").map(({ name }) => html`<option value=${name} />`)}</datalist>
  `;
}

function SubjectForm({ subject }) {
  const [draft, bind] = useDraft({ ...subject });
  const save = () =>
    change(subject ? "PUT" : "POST", subject ? `/subjects/${subject.name}` : "/subjects", pick(draft, KEYS));
  return html`
    <${DialogForm} submit="Save subject" onSubmit=${save}>
      <div class="fields">
        <${Field} label="Pseudonym" placeholder="s01" disabled=${!!subject} ...${bind("name")} />
        <${Field} label="Label" hint="Shown in the room" ...${bind("label")} />
        <${Field} label="Age" unit="years" type="number" ...${bind("age_years")} />
        <${Field} label="Sex" options=${["female", "male", "other"]} blank="Not stated" ...${bind("sex")} />
        <${Field} label="Resting heart rate" unit="bpm" type="number" ...${bind("resting_bpm")} />
        <${Field} label="Maximum heart rate" unit="bpm" type="number" hint="Zones need this, or the age" ...${bind("max_bpm")} />
      </div>
    <//>
  `;
}

export const editSubject = (subject) =>
  openDialog(subject ? `Subject ${subject.name}` : "Add a subject", html`<${SubjectForm} subject=${subject} />`);
