import { startProxy } from '../../tools/servers/proxy.js'

/** A TCP proxy on loopback in front of the server at `target`, a URL. It ends with `t`. */
export async function testProxy (t, target: string) {
  const proxy = await startProxy(target)
  t.teardown(proxy.close)
  return proxy
}
