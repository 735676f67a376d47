import ts from 'typescript'
import type { Entry, Surface } from './surface.js'

const HEAD = `# The public API

Made from the build by \`npm run api\`. A test fails when the two differ, so each change to the API shows in this file.
A line that goes or changes may break users' programs.`

const printer = ts.createPrinter({ removeComments: true, newLine: ts.NewLineKind.LineFeed })

const sorted = (texts: Iterable<string>): string[] => [...texts].sort()
const block = (texts: readonly string[]): string => `\`\`\`ts\n${texts.join('\n\n')}\n\`\`\``

/** Without the paths of our own files, which are no part of the API. */
function print (statement: ts.Statement): string {
  return printer.printNode(ts.EmitHint.Unspecified, statement, statement.getSourceFile())
    .replace(/^declare module ['"]\.[^'"]*['"]/, "declare module 'fastify-tenancy'")
    .replace(/^(?:export )?(?:declare (?!module))?/, '')
    .replace(/import\(['"]\.[^)]*\)\./g, '')
    .replace(/^(?: {4})+/gm, (indent) => indent.slice(indent.length / 2))
}

function sectionOf ({ name, file, exports }: Entry): string {
  const byName = exports.toSorted((a, b) => a.name < b.name ? -1 : 1)
  const lists = ([['Values', true], ['Types', false]] as const).flatMap(([title, isValue]) => {
    const names = byName.filter((each) => each.isValue === isValue).map((each) => `\`${each.name}\``)
    return names.length === 0 ? [] : `${title}: ${names.join(', ')}`
  })
  const shapes = byName.flatMap((each) =>
    each.statements.map((statement) => (each.name === 'default' ? '// default\n' : '') + print(statement))
  )
  const augmentations = file.statements.filter(ts.isModuleDeclaration).map(print)
  return [
    `## ${name}`,
    ...lists,
    block(shapes),
    ...(augmentations.length === 0 ? [] : ['Importing it adds:', block(augmentations)])
  ].join('\n\n')
}

function borrowed (links: Surface['links']): string[] {
  const packages = new Map<string, Set<string>>()
  for (const link of links) {
    const from = ts.findAncestor(link, ts.isImportDeclaration)?.moduleSpecifier.getText().slice(1, -1)
    if (from === undefined || from.startsWith('.')) continue
    packages.set(from, (packages.get(from) ?? new Set<string>()).add(`\`${ts.getNameOfDeclaration(link)?.getText()}\``))
  }
  return sorted([...packages].map(([from, names]) => `- \`${from}\`: ${sorted(names).join(', ')}`))
}

/** Markdown that changes only when the API does: it has no comments, and an order of its own. */
export function reportOf ({ entries, statements, links }: Surface): string {
  const shown = new Set(
    entries.flatMap(({ file, exports }) => [
      ...file.statements.filter(ts.isModuleDeclaration),
      ...exports.flatMap((each) => each.statements)
    ])
  )
  return [
    HEAD,
    ...entries.toSorted((a, b) => a.name < b.name ? -1 : 1).map(sectionOf),
    '## Reached, but not exported',
    'Their shapes are part of the API, and their names are not.',
    block(sorted([...statements].filter((statement) => !shown.has(statement)).map(print))),
    '## From other packages',
    `${borrowed(links).join('\n')}\n`
  ].join('\n\n')
}
