import { mkdtemp, rm } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { chromium } from 'playwright-core'
import { systemProgram } from '../../helpers/programs.js'

export const program = systemProgram('chromium')

/** A Chromium that ends with `t`. It resolves `domains` and their subdomains to loopback, and no other name. */
export async function startChromium (t, domains, args = [], options = {}) {
  const rules = domains.map((domain) => `MAP ${domain} 127.0.0.1, MAP *.${domain} 127.0.0.1`).join(', ')
  const home = await mkdtemp(join(tmpdir(), 'test-chromium-'))
  const browser = await chromium.launch({
    executablePath: program.path,
    env: { PATH: process.env.PATH, HOME: home },
    args: [
      '--disable-gpu',
      '--disable-quic',
      '--disable-background-networking',
      '--disable-component-update',
      '--disable-sync',
      '--no-proxy-server',
      `--host-resolver-rules=${rules}, MAP * ~NOTFOUND`,
      ...args
    ],
    ...options
  })
  t.teardown(async () => {
    await browser.close()
    await rm(home, { recursive: true, force: true })
  })
  return browser
}

export const title = (page) => page.locator('h1').innerText()
export const visit = async (page, address) => `${(await page.goto(address)).status()} ${await title(page)}`

/** Presses a button or a link, and resolves to the heading of the page that it leads to. */
export async function press (page, name, { within = page, role = 'button' } = {}) {
  await Promise.all([page.waitForEvent('load'), within.getByRole(role, { name, exact: true }).click()])
  return await title(page)
}

export async function fill (page, fields) {
  for (const [label, value] of Object.entries(fields)) {
    const input = page.getByLabel(label, { exact: true })
    await (typeof value === 'string' ? input.fill(value) : input.setInputFiles(value))
  }
}
