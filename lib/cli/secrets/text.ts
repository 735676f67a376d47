// Masks the secrets inside a text, such as a URL, a connection string or an error message.
import { isSecretName } from './names.js'

export const MASK = '***'

const URL_PASSWORD = /(:\/\/[^\s:/]*:)(?!\d+\/)[^\s"]*@/g
const PASSWORD_SETTING = /(password=)(?:'[^']*'|[^\s&;"]+)/gi

/** In each of these, the group is kept and the rest is a secret. */
const SECRET_FORMS = [
  // With these schemes, a user name without a password is usually a token.
  /((?:https?|wss?|rediss?|nats):\/\/)[^\s:/?#@"]+(?=@)/gi,
  /(hooks\.slack\.com\/\w+\/|discord(?:app)?\.com\/api\/webhooks\/|api\.telegram\.org\/bot)[\w/:-]+/gi,
  /([?&](?:[\w-]*signature|sig|code)=)[^\s&#"']+/gi,
  /(\bauthorization: *(?:basic|bearer|token) +|\bbearer +(?=\S{16}|\S*\d))[\w.~+/=-]+/gi,
  /(\b(?:[sr]k_(?:live|test)|whsec|gh[opsu]|github_pat)_|\bxox[abp]-)[\w-]+/g,
  /(-----BEGIN [A-Z ]*PRIVATE KEY-----)[^]*/g
]

/** The start of `name=value`, or of `name: "value"` as JSON and `util.inspect` write it. */
const ASSIGNMENT = /(?<![\w.-])([\w.-]+)\]?(?:=|["']? ?[:=] ?(?=["'[{]))/g
const VALUE = /"(?:[^"\\]|\\.)*"?|'[^']*'?|\[[^\]]*\]?|\{[^}]*\}?|[^\s&;"']+/y

/** Masks only the passwords in connection strings, so it is safe for any output, such as a script's signed URL. */
export function maskPasswords (text: string): string {
  return text.replace(URL_PASSWORD, `$1${MASK}@`).replace(PASSWORD_SETTING, `$1${MASK}`)
}

/** Masks all that looks like a secret. */
export function maskText (text: string): string {
  return maskPasswords(maskAssignments(SECRET_FORMS.reduce((rest, form) => rest.replace(form, `$1${MASK}`), text)))
}

function maskAssignments (text: string): string {
  let masked = ''
  let copied = 0
  for (const { 0: assignment, 1: name = '', index } of text.matchAll(ASSIGNMENT)) {
    if (index < copied || !isSecretName(name)) continue
    const start = VALUE.lastIndex = index + assignment.length
    const [value] = VALUE.exec(text) ?? []
    if (value === undefined) continue
    const quote = /^["']/.exec(value)?.[0] ?? ''
    masked += text.slice(copied, start) + quote + MASK + quote
    copied = start + value.length
  }
  return masked + text.slice(copied)
}
