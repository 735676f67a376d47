import neostandard, { resolveIgnoresFromGitignore } from 'neostandard'
import { importDirection } from './tools/lint/import-direction.js'

const width = { code: 120, ignoreRegExpLiterals: false, ignoreUrls: false }

// These take 1 for '1', and all but the first two take any array for [].
const LOOSE_ASSERTIONS = [
  'same', 'notSame', 'has', 'notHas', 'hasStrict', 'notHasStrict', 'matchOnly', 'notMatchOnly', 'matchStrict',
  'notMatchStrict', 'matchOnlyStrict', 'notMatchOnlyStrict', 'resolveMatch'
]
const USE_STRICT = 'Use t.strictSame, or hasFields from test/helpers/fields.ts.'
const secondArgumentOf = (methods) =>
  `CallExpression[callee.object.name="t"][callee.property.name=/^(${methods})$/] > .arguments:nth-child(2)`

export default [
  ...neostandard({ ts: true, noJsx: true, ignores: resolveIgnoresFromGitignore() }),
  {
    plugins: { layout: { rules: { 'import-direction': importDirection } } },
    rules: {
      'layout/import-direction': 'error',
      'no-duplicate-imports': 'error',
      '@stylistic/max-len': ['error', width]
    }
  },
  {
    // A test's title stays on one line, and so does the text or the pattern that it expects.
    files: ['test/**'],
    rules: {
      '@stylistic/max-len': [
        'error',
        { ...width, ignorePattern: 't\\.test\\(.*\\{$', ignoreRegExpLiterals: true, ignoreTemplateLiterals: true }
      ],
      'no-restricted-properties': [
        'error',
        ...LOOSE_ASSERTIONS.map((property) => ({ object: 't', property, message: USE_STRICT }))
      ],
      'no-restricted-syntax': [
        'error',
        {
          selector: `${secondArgumentOf('match')}:matches(ObjectExpression, ArrayExpression, CallExpression)`,
          message: `t.match is only for finding a pattern or a substring in a string. ${USE_STRICT}`
        },
        {
          // A code of Postgres or Node is allowed, since none is a substring of another.
          selector: `${secondArgumentOf('rejects|throws')} ` +
            'Property:not([key.name="code"][value.value=/^(?!FST_)/]) > ' +
            '.value:matches(Literal:not([regex]), TemplateLiteral, ArrayExpression)',
          message: 'This is compared loosely. Use code() or a regular expression, or pass the error to hasFields.'
        }
      ]
    }
  }
]
