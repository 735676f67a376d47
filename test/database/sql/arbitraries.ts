import fc from 'fast-check'

export const SEEDED = { seed: 20240607, numRuns: 300 }

const FRAGMENTS = [
  "'",
  "''",
  '"',
  '\\',
  "\\'",
  ';',
  '--',
  '/*',
  '*/',
  '$',
  '$$',
  '$a$',
  '$1',
  '(',
  ')',
  '\n',
  '\r',
  ' ',
  'e',
  "E'",
  'U&',
  '1',
  'é',
  '😀',
  '.',
  '"public".',
  'public.x',
  ' set schema public',
  '; drop table x;',
  '; commit;',
  'begin atomic',
  '--> statement-breakpoint\n'
]

/** Text that is dense in whatever could end a string, a comment or a statement. */
export const awkward = fc.array(fc.constantFrom(...FRAGMENTS), { maxLength: 12 }).map((parts) => parts.join(''))

const plain = (text) => `'${text.replaceAll("'", "''")}'`
const escaped = (text) => `'${text.replace(/['\\]/g, '\\$&')}'`
const lineEnd = fc.constantFrom('\n', '\r', " -- it's;\n  ", "\n-- '\n\n")

/** One string constant in some spelling, with its value. */
export const strings = fc.oneof(
  awkward.map((value) => ({ value, sql: plain(value) })),
  awkward.map((value) => ({ value, sql: `e${escaped(value)}` })),
  awkward.map((value) => ({ value, sql: `U&${plain(value.replaceAll('\\', '\\\\'))}` })),
  awkward.map((value) => ({ value, sql: `$é_1$${value}$é_1$` })),
  fc
    .tuple(awkward, lineEnd, awkward)
    .map(([a, gap, b]) => ({ value: a + b, sql: `E${escaped(a)}${gap}${escaped(b)}` })),
  fc.tuple(awkward, lineEnd, awkward).map(([a, gap, b]) => ({ value: a + b, sql: plain(a) + gap + plain(b) }))
)

const commentText = awkward.map((text) => text.replace(/[/*]/g, '$& '))

export const comments = fc.oneof(
  awkward.map((text) => `-- ${text.replace(/[\r\n]/g, '')}\n`),
  fc.tuple(commentText, commentText).map(([outer, inner]) => `/* /* ${inner} */ ${outer} */`)
)
