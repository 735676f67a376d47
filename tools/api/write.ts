import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { reportOf } from './report.js'
import { ROOT, surfaceOf } from './surface.js'

writeFileSync(join(ROOT, 'tools/api/report.md'), reportOf(surfaceOf(ROOT)))
