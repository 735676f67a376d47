import { existsSync } from 'node:fs'
import { dirname, join } from 'node:path'
import t from 'tap'
import { errors } from '../../../plugins/tenancy.js'
import { manualPages, pages, read, root } from './manual.js'

const removeCode = (text: string) => text.replace(/^```.*?^```/gms, '')

/** The anchors that GitHub gives to a page's headings. */
function listAnchors (text: string): string[] {
  return [...removeCode(text).matchAll(/^#+ (.*)/gm)].map(([, heading]) =>
    heading.toLowerCase().replace(/[^\w -]/g, '').replaceAll(' ', '-')
  )
}

/** The pages that the first column of a page's tables links to, as paths from the root of the repository. */
async function listTableLinks (page: string): Promise<string[]> {
  return [...(await read(page)).matchAll(/^\| \[.*?\]\((.*?)\)/gm)].map(([, file]) => join(dirname(page), file))
}

t.test('every link between pages leads to a file and a heading', async (t) => {
  for (const page of pages) {
    const broken = []
    for (const [link, file, anchor] of removeCode(await read(page)).matchAll(/\]\((?!http)([^)#]*)(?:#([^)]+))?\)/g)) {
      const target = file === '' ? page : join(dirname(page), file)
      const exists = existsSync(join(root, target))
      if (!exists || (anchor !== undefined && !listAnchors(await read(target)).includes(anchor))) broken.push(link)
    }
    t.strictSame(broken, [], page)
  }
})

t.test('the index lists every other page once', async (t) => {
  const others = manualPages.filter((page) => page !== 'docs/README.md')
  t.strictSame((await listTableLinks('docs/README.md')).sort(), others.sort())
})

t.test('the README links to the index', async (t) => {
  t.equal((await listTableLinks('README.md')).includes('docs/README.md'), true)
})

t.test('the errors page lists every code with its status', async (t) => {
  const rows = [...(await read('docs/reference/errors.md')).matchAll(/^\| `(FST_\w+)` \| (\d+)/gm)]
  t.strictSame(
    rows.map(([, code, status]) => [code, Number(status)]),
    Object.entries(errors).map(([code, Class]) => [code, new Class().statusCode])
  )
})
