import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { build } from 'esbuild'

/**
 * Compiles the app into one file, because a process takes twice as long to boot with a TypeScript loader. Packages stay
 * where they are installed. Resolves to the file's path.
 */
export async function buildApp (folder: string): Promise<string> {
  const outfile = join(folder, 'app.mjs')
  await build({
    entryPoints: [fileURLToPath(new URL('../app/main.ts', import.meta.url))],
    outfile,
    bundle: true,
    format: 'esm',
    platform: 'node',
    plugins: [{
      name: 'installed packages',
      setup: ({ onResolve }) => onResolve({ filter: /^[^.]/ }, ({ kind, path }) =>
        kind === 'entry-point' ? undefined : { path: import.meta.resolve(path), external: true })
    }]
  })
  return outfile
}
