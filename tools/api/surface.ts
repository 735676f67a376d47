import { readFileSync } from 'node:fs'
import { join, resolve } from 'node:path'
import ts from 'typescript'

export interface Entry {
  /** As a user imports it. */
  readonly name: string
  readonly file: ts.SourceFile
  readonly exports: readonly Export[]
}

export interface Export {
  readonly name: string
  /** Whether it exists at run time. */
  readonly isValue: boolean
  readonly statements: readonly ts.Statement[]
}

/** All that a user's compiler can get to from the package's `exports`. */
export interface Surface {
  readonly entries: readonly Entry[]
  /** Top-level declarations and module augmentations. */
  readonly statements: ReadonlySet<ts.Statement>
  /** The names in import and export lists that lead to them, or to another package. */
  readonly links: ReadonlySet<ts.Declaration>
}

interface Manifest {
  readonly name: string
  readonly exports: Readonly<Record<string, string | { readonly types: string }>>
}

export const ROOT: string = resolve(import.meta.dirname, '../..')

/** Other packages are left unread, which keeps this fast and its result free of their versions. */
function programOf (files: readonly string[]): ts.Program {
  const options: ts.CompilerOptions = { module: ts.ModuleKind.NodeNext, noLib: true, types: [] }
  const host = ts.createCompilerHost(options, true)
  host.resolveModuleNameLiterals = (literals, from) =>
    literals.map(({ text }) =>
      text.startsWith('.') ? ts.resolveModuleName(text, from, options, host) : { resolvedModule: undefined }
    )
  return ts.createProgram(files, options, host)
}

function statementOf (node: ts.Node): ts.Statement | undefined {
  return ts.findAncestor(
    node,
    (each): each is ts.Statement => each.parent !== undefined && ts.isSourceFile(each.parent)
  )
}

/** Reads the built declarations of the package in `root`. */
export function surfaceOf (root: string): Surface {
  const manifest: Manifest = JSON.parse(readFileSync(join(root, 'package.json'), 'utf8'))
  const paths = Object.entries(manifest.exports).flatMap(([path, target]) =>
    typeof target === 'string' ? [] : [{ name: manifest.name + path.slice(1), path: join(root, target.types) }]
  )
  const program = programOf(paths.map(({ path }) => path))
  const checker = program.getTypeChecker()
  const statements = new Set<ts.Statement>()
  const links = new Set<ts.Declaration>()

  /** The symbol, and each that it stands for in turn. */
  function chainOf (symbol: ts.Symbol | undefined): ts.Symbol[] {
    if (symbol === undefined) return []
    return [
      symbol,
      ...((symbol.flags & ts.SymbolFlags.Alias) === 0 ? [] : chainOf(checker.getImmediateAliasedSymbol(symbol)))
    ]
  }

  function reach (statement: ts.Statement | undefined): void {
    if (statement === undefined || statements.has(statement)) return
    statements.add(statement)
    visit(statement)
    statement.getSourceFile().statements.filter(ts.isModuleDeclaration).forEach(reach)
  }

  function follow (symbol: ts.Symbol | undefined): void {
    for (const { flags, declarations = [] } of chainOf(symbol)) {
      for (const declaration of declarations) {
        if ((flags & ts.SymbolFlags.Alias) === 0) reach(statementOf(declaration))
        else links.add(declaration)
      }
    }
  }

  function visit (node: ts.Node): void {
    if (ts.isIdentifier(node)) follow(checker.getSymbolAtLocation(node))
    ts.forEachChild(node, visit)
  }

  function exportOf (symbol: ts.Symbol): Export {
    follow(symbol)
    const chain = chainOf(symbol)
    const { flags, declarations = [] } = chain.at(-1) ?? symbol
    const isTypeOnly = chain.some((link) => link.declarations?.some(ts.isTypeOnlyImportOrExportDeclaration))
    return {
      name: symbol.name,
      isValue: (flags & ts.SymbolFlags.Value) !== 0 && !isTypeOnly,
      statements: declarations
        .flatMap((each) => statementOf(each) ?? [])
        .filter((each) => !ts.isModuleDeclaration(each))
    }
  }

  const entries = paths.map(({ name, path }) => {
    const file = program.getSourceFile(path)
    const module = file && checker.getSymbolAtLocation(file)
    if (file === undefined || module === undefined) throw new Error(`${path} is missing. Run npm run build`)
    file.statements.filter(ts.isModuleDeclaration).forEach(reach)
    return { name, file, exports: checker.getExportsOfModule(module).map(exportOf) }
  })
  return { entries, statements, links }
}
