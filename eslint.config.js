import neostandard, { resolveIgnoresFromGitignore } from 'neostandard'
import { importDirection } from './tools/lint/import-direction.js'

const width = { code: 120, ignoreRegExpLiterals: false, ignoreUrls: false }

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
      ]
    }
  }
]
