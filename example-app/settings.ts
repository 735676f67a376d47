import { Resolver } from 'node:dns/promises'

const { NODE_ENV, COOKIE_SECRET, DNS_SERVER, PUBLIC_URL, TRUST_PROXY } = process.env
const DEMO_SECRET = 'a demo secret that anyone can read in the repository'

export const DEMO_PASSWORD = 'demo-password'
/** Subdomains that no workspace may have. */
export const RESERVED_SLUGS = ['admin', 'api', 'domains', 'www']
export const isProduction: boolean = NODE_ENV === 'production'
export const cookieSecret: string = COOKIE_SECRET || DEMO_SECRET
/** The central site as browsers reach it. Workspaces are its subdomains. */
export const publicUrl: string | undefined = PUBLIC_URL || undefined
/**
 * The addresses of the proxies whose X-Forwarded headers are believed. Without it, every client of a proxy would share
 * one rate limit. Production needs a proxy for HTTPS, and by default expects it on this machine.
 */
export const trustProxy: string | false = TRUST_PROXY || (isProduction && 'loopback')

export function checkSettings (): void {
  if (publicUrl !== undefined && !URL.canParse(publicUrl)) {
    throw new Error('PUBLIC_URL must be a whole URL, such as https://example.com')
  }
  if (!isProduction) return
  if (cookieSecret === DEMO_SECRET || cookieSecret.length < 32) {
    throw new Error(
      'In production, set COOKIE_SECRET to 32 or more random characters, such as the output of: openssl rand -base64 32'
    )
  }
  if (!publicUrl?.startsWith('https://')) {
    throw new Error('In production, set PUBLIC_URL to the central site, such as https://example.com')
  }
}

/** For checking custom domains. With none, the system's DNS servers are asked. */
export function createResolver (): Resolver | undefined {
  if (!DNS_SERVER) return undefined
  const resolver = new Resolver({ timeout: 1500, tries: 2 })
  resolver.setServers([DNS_SERVER])
  return resolver
}

export function centralDomains (): string[] {
  return publicUrl === undefined ? ['localhost', '127.0.0.1'] : [new URL(publicUrl).hostname]
}
