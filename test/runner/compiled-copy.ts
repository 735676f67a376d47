import { cpSync, existsSync, mkdirSync, mkdtempSync, readdirSync, symlinkSync } from 'node:fs'
import { basename, join } from 'node:path'
import { build } from 'esbuild'
import { ROOT } from './suites.js'

const SOURCES = ['lib', 'plugins', 'test', 'tools']

/** A new folder inside the checkout, where git and the linter do not look. */
export function createScratchFolder (prefix: string): string {
  mkdirSync(join(ROOT, '.tap'), { recursive: true })
  return mkdtempSync(join(ROOT, '.tap', prefix))
}

/** Copies what the unit and integration tests read, without the installed packages. */
export function copyCheckout (folder: string): void {
  const filter = (path: string) => basename(path) !== 'node_modules' && path !== join(ROOT, 'test/release')
  for (const path of [...SOURCES, 'dist', 'docs', 'package.json', 'tsconfig.json']) {
    if (existsSync(join(ROOT, path))) cpSync(join(ROOT, path), join(folder, path), { recursive: true, filter })
  }
}

/**
 * Fills the folder with a copy of the checkout in which each TypeScript file has its JavaScript beside it. That takes
 * a second, while a loader such as tsx costs a second in each test's process.
 */
export async function compileCheckout (folder: string): Promise<void> {
  copyCheckout(folder)
  symlinkSync(join(ROOT, 'node_modules'), join(folder, 'node_modules'), 'junction')
  const entryPoints = SOURCES
    .flatMap((source) => readdirSync(join(folder, source), { recursive: true }).map((path) => join(source, path)))
    .filter((path) => path.endsWith('.ts'))
  await build({
    absWorkingDir: folder, entryPoints, outbase: '.', outdir: '.', format: 'esm', target: 'node20', sourcemap: true
  })
}
