import { build } from 'esbuild'
import type { Project } from './project.js'

export const PRISMA_PACKAGES: readonly string[] = ['prisma', '@prisma/client', '@prisma/adapter-pg']

/** Generates the client of the project's schema, and compiles it to `client.js` beside its TypeScript in `output`. */
export async function generatePrismaClient (project: Project, schema: string, output: string): Promise<void> {
  await project.node(['node_modules/prisma/build/index.js', 'generate', '--schema', schema])
  await build({
    absWorkingDir: project.folder,
    entryPoints: [`${output}/client.ts`],
    outdir: output,
    bundle: true,
    packages: 'external',
    platform: 'node',
    format: 'esm'
  })
}
