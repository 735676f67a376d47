import { Linter } from 'eslint'
import { resolve } from 'node:path'
import t from 'tap'
import { importDirection } from '../../tools/lint/import-direction.js'

const PLUGIN_API = 'lib/core/plugin-api/index.js'
const root = resolve(import.meta.dirname, '../..')
const config = { plugins: { layout: { rules: { importDirection } } }, rules: { 'layout/importDirection': 'error' } }
const lint = (file, specifier) =>
  new Linter({ cwd: root }).verify(`import '${specifier}'`, config, resolve(root, file)).map(({ message }) => message)

t.test('the linter refuses an import against the direction of the layers', async (t) => {
  const refused = [
    ['lib/shared/a.js', '../core/kernel.js', 'lib/shared/ may not import lib/core/'],
    ['lib/core/a.js', '../features/cache/cache.js', 'lib/core/ may not import lib/features/'],
    ['lib/stores/a.js', '../database/cluster.js', 'lib/stores/ may not import lib/database/'],
    ['lib/features/views/a.js', '../cache/cache.js', 'One feature may not import another'],
    ['plugins/cache.js', '../lib/core/kernel.js', `Of the core, this plugin may import only ${PLUGIN_API}`],
    ['lib/database/pool/a.js', '../executor/a.js', 'lib/database/pool/ may not import lib/database/executor/'],
    ['lib/database/executor/a.js', 'drizzle-orm/pg-core', 'Only lib/database/adapters/drizzle/ may load drizzle-orm'],
    ['lib/database/a.js', './adapters/drizzle/view.js', 'Only a plugin may load lib/database/adapters/drizzle/']
  ]
  for (const [file, specifier, message] of refused) t.strictSame(lint(file, specifier), [message])
  t.strictSame(lint('plugins/cache.js', '../lib/core/plugin-api/index.js'), [])
  t.strictSame(lint('lib/database/adapters/drizzle/a.js', 'drizzle-orm'), [])
})
