import { readFile } from 'node:fs/promises'
import { join } from 'node:path'
import { pathToFileURL } from 'node:url'
import t from 'tap'
import { reportOf } from '../../tools/api/report.js'
import { ROOT, surfaceOf } from '../../tools/api/surface.js'

const surface = surfaceOf(ROOT)
const report = reportOf(surface)

t.test('the build has the API that the report shows', async (t) => {
  t.equal(
    report,
    await readFile(join(ROOT, 'tools/api/report.md'), 'utf8'),
    'if the change is meant, run npm run api and commit the report'
  )
})

t.test('no public type is written with any', async (t) => {
  const code = [...report.matchAll(/^```ts\n(.*?)^```/gms)].flatMap(([, text]) => text.split('\n'))
  t.ok(code.includes('interface Tenant {'))
  t.strictSame(code.filter((line) => /\bany\b(?!\??:)/.test(line)), [])
})

t.test('each entry exports at run time the values that its types declare, and no others', async (t) => {
  for (const { name, file, exports } of surface.entries) {
    const loaded = await import(pathToFileURL(file.fileName.replace(/\.d\.ts$/, '.js')).href)
    t.strictSame(Object.keys(loaded), exports.filter(({ isValue }) => isValue).map(({ name }) => name).sort(), name)
  }
})
