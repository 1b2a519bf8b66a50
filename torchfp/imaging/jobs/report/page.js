// The three frames of a view share one zoom and one position.
for (const view of document.querySelectorAll(".view")) {
  const split = view.querySelector(".split");
  const zoom = view.querySelector(".zoom");
  const centre = { x: 0.5, y: 0.5 };
  const factor = () => 2 ** Number(zoom.value);

  function draw() {
    const half = 0.5 / factor();
    for (const axis of ["x", "y"]) {
      centre[axis] = Math.min(Math.max(centre[axis], half), 1 - half);
    }
    view.style.setProperty("--split", `${split.value}%`);
    view.style.setProperty("--zoom", factor());
    view.style.setProperty("--left", `${100 * (half - centre.x)}%`);
    view.style.setProperty("--top", `${100 * (half - centre.y)}%`);
  }

  split.addEventListener("input", draw);
  zoom.addEventListener("input", draw);
  for (const frame of view.querySelectorAll(".frame")) {
    let last = null;
    frame.addEventListener("pointerdown", (event) => {
      frame.setPointerCapture(event.pointerId);
      last = event;
    });
    frame.addEventListener("pointermove", (event) => {
      if (!frame.hasPointerCapture(event.pointerId)) return;
      centre.x -= (event.clientX - last.clientX) / (frame.clientWidth * factor());
      centre.y -= (event.clientY - last.clientY) / (frame.clientHeight * factor());
      last = event;
      draw();
    });
  }
  draw();
}
