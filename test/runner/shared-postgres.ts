import { statfs } from 'node:fs/promises'
import { freemem } from 'node:os'
import { startPostgres } from '../../tools/servers/postgres.js'

const MEMORY_FOLDER = '/dev/shm'
/** The server's data reaches about 2.5 GB in a run. */
const NEEDED_BYTES = 6 * 2 ** 30

async function hasRoomInMemory (): Promise<boolean> {
  const free = await statfs(MEMORY_FOLDER).then(({ bavail, bsize }) => bavail * bsize, () => 0)
  return Math.min(free, freemem()) >= NEEDED_BYTES
}

/** The tests create and drop hundreds of databases, which takes half as long in memory as on a disk. */
export async function startSharedPostgres (jobs: number) {
  return await startPostgres({
    temporaryDataIn: await hasRoomInMemory() ? MEMORY_FOLDER : undefined,
    settings: { max_connections: 100 * jobs }
  })
}
