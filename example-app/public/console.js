// Keeps the console's connection figures, and the progress of each running move, up to date.
async function read (path) {
  const response = await fetch(path, { redirect: 'manual' }).catch(() => undefined)
  return response?.ok ? await response.json() : undefined
}

setInterval(async () => {
  const budget = await read('/console/budget')
  for (const figure of document.querySelectorAll('[data-budget]')) {
    figure.textContent = budget?.[figure.dataset.budget] ?? '–'
  }
}, 2000)

for (const box of document.querySelectorAll('[data-progress]')) {
  const timer = setInterval(async () => {
    const move = await read(box.dataset.progress)
    if (move?.state === 'running') {
      box.querySelector('progress').value = move.progress
      box.querySelector('span').textContent = move.text
    } else if (move !== undefined) {
      clearInterval(timer)
      window.location.reload()
    }
  }, 500)
}
