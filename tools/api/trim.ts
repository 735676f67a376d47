// The last step of the build. The compiler declares everything that one file exports to another, and users' compilers
// would read it all, along with the packages that it imports. This keeps only what the public API reaches.
import { readdirSync, rmSync, writeFileSync } from 'node:fs'
import { join, resolve } from 'node:path'
import ts from 'typescript'
import { ROOT, surfaceOf } from './surface.js'

const { entries, statements, links } = surfaceOf(ROOT)

function trimmedList (statement: ts.Statement, list: ts.NamedImports | ts.NamedExports): string {
  const kept = [...list.elements].filter((element) => links.has(element)).map((element) => element.getText())
  const isDefaultUsed = ts.isImportClause(list.parent) && links.has(list.parent)
  // An empty list is the `export {}` that keeps a file's other declarations private.
  if (list.elements.length === 0) return statement.getFullText()
  return kept.length > 0 || isDefaultUsed
    ? `\n${statement.getText().replace(list.getText(), () => `{ ${kept.join(', ')} }`)}`
    : ''
}

function trimmed (statement: ts.Statement): string {
  if (
    ts.isExportDeclaration(statement) &&
    statement.exportClause !== undefined &&
    ts.isNamedExports(statement.exportClause)
  ) {
    return trimmedList(statement, statement.exportClause)
  }
  if (!ts.isImportDeclaration(statement)) {
    return statements.has(statement) || links.has(statement as ts.ExportAssignment) ? statement.getFullText() : ''
  }
  const { importClause: clause } = statement
  const bindings = clause?.namedBindings
  if (bindings !== undefined && ts.isNamedImports(bindings)) return trimmedList(statement, bindings)
  return clause !== undefined && links.has(bindings ?? clause) ? statement.getFullText() : ''
}

const whole = new Set(entries.map(({ file }) => file))
const files = new Map(
  [...whole, ...statements, ...links].map((node) => [resolve(node.getSourceFile().fileName), node.getSourceFile()])
)

for (const name of readdirSync(join(ROOT, 'dist'), { recursive: true, encoding: 'utf8' })) {
  if (!name.endsWith('.d.ts')) continue
  const path = join(ROOT, 'dist', name)
  const file = files.get(path)
  if (file === undefined) rmSync(path)
  else if (!whole.has(file)) writeFileSync(path, `${file.statements.map(trimmed).join('').trimStart()}\n`)
}
