// Judges by a field's name whether its value is a secret.

/** A secret wherever it appears in a name, once case and separators are removed. */
const SECRET_PART = new RegExp([
  'pass(?:w(?:or)?d|phrase|code)', 'secret(?!ar[yi])', 'token(?!i[sz][ea])', 'credential', '(?:api|private|access)key',
  'key(?:pair|ring|store)', 'mnemonic', 'seedphrase', '(?:recovery|backup)code'
].join('|'))
/** A secret only as the last word, since `authProvider` and `cookieBanner` are none. */
const SECRET_LAST_WORD = new RegExp(`^(?:${[
  '(?:db|smtp|mail|ftp|user|admin)?(?:pass|pw)', '.*pwd', 'pin', 'creds?', '(?:basic)?auth', 'authori[sz]ation',
  'bearer', 'jwt', 'cookies?', 'salt', 'pepper', '[ht]?otp', 'hmac', 'psk'
].join('|')})$`)
const SESSION_ID = /sess(?:ion)?id$/
/** A number is a secret only under such a name, so that `tokens: 5` and `passwordMinLength: 8` are shown. */
const SECRET_NUMBER = /(?:pass(?:w(?:or)?d|code)?|pwd?|secret|token|key|pin|otp)$/

const ENDS_IN_KEY = /keys?$/
const ORDINARY_WORD = /^(?:(?:survey)?mon|don|tur|(?:ice)?hoc|joc|lac|mic|whis|turn|low|smo)keys?$/
/** The kinds of key that are meant to be seen. */
const OPEN_KEY = /^(?:public|publishable|sort|partition|foreign|cache|translation|idempotency|shortcut|hot)keys?$/
/** At the start of a name, "key" usually means "main", as in `keyContact`. Before these words it does not. */
const KEY_DETAIL = /^(?:live|test|prod|production|data|value|material|pem|hex|base)$/

/** Splits at separators, digits and changes of case: `AWSKey_2` gives `aws` and `key`. */
function splitWords (name: string): string[] {
  const spaced = name.replace(/(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])/g, ' ')
  return spaced.toLowerCase().split(/[^a-z]+/).filter((word) => word !== '')
}

/** Any word that ends in "key" counts, unless it is known to be harmless, because `STRIPEKEY` has no word boundary. */
function namesKey (words: readonly string[]): boolean {
  return words.some((word, index) => {
    const isLast = index === words.length - 1
    const joinLast = (count: number): string => words.slice(Math.max(0, index + 1 - count), index + 1).join('')
    // Irregular case, as in `stripeKEy`, can split the last word.
    if (!ENDS_IN_KEY.test(isLast ? joinLast(3) : word)) return false
    if (ORDINARY_WORD.test(word) || OPEN_KEY.test(word) || OPEN_KEY.test(joinLast(2))) return false
    return index > 0 || word !== 'key' || isLast || KEY_DETAIL.test(words[1] ?? '')
  })
}

export function isSecretName (name: string): boolean {
  const words = splitWords(name)
  const joined = words.join('')
  return SECRET_PART.test(joined) || SESSION_ID.test(joined) || namesKey(words) ||
    SECRET_LAST_WORD.test(words.at(-1) ?? '') || SECRET_LAST_WORD.test(joined)
}

export function isSecretField (name: string, value: unknown): boolean {
  if (value == null || typeof value === 'boolean' || !isSecretName(name)) return false
  return typeof value !== 'number' || SECRET_NUMBER.test(splitWords(name).join(''))
}
